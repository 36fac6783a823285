"""A user's Python: the policy or the system in a file, and builders of systems.

A *builder* is a function from keyword parameters to a system of any kind. Reading a file runs it.
"""

from __future__ import annotations

import ast
import contextlib
import inspect
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from types import FunctionType

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.policy import is_policy
from qrgap.ctmc.systems.kinds import AnySystem, is_system
from qrgap.io.formats.documents import read_text
from qrgap.io.reading.values import parse_number, parse_truth
from qrgap.policies.kinds.functions import function_name
from qrgap.policies.named import Wanted, is_maker

# No module has this name, so a file's functions are sent to a sweep's workers whole.
_MODULE = "<script>"
_MOST_BYTES = 2**24
_WORDS = {"true": True, "false": False}


def _failure(error: BaseException, filename: str) -> str:
    """Return words such as "fails in line 3 with KeyError: 'p'" for an error in a user's file."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == filename]
    fails = f"fails in line {lines[-1]}" if lines else "fails"
    if isinstance(error, QRGapError):  # Its message has a remedy already.
        return f"{fails}: {error}"
    return f"{fails} with {type(error).__name__}: {str(error).rstrip('.')}. Correct the code."


def _run(path: str) -> dict[str, object]:
    """Run a Python file, and return all that it defines, by name."""
    read_text(path, _MOST_BYTES)
    sys.path.append(str(Path(path).resolve().parent))  # It may import the files beside it.
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the results.
            return runpy.run_path(path, run_name=_MODULE)
    except (Exception, SystemExit) as error:
        raise InputError(f"it {_failure(error, path)}") from None


def _chosen(
    path: str,
    name: str | None,
    is_wanted: Callable[[object], bool],
    noun: str,
    remedy: str,
    is_example: Callable[[object], bool] = lambda _: True,
) -> tuple[str, object]:
    """Run a file, and return the name and value of one function, or of one value that `is_wanted`.

    Without a `name` it is the one that is called as the file is, or else the only one. A
    refusal that asks for a name shows the last that `is_example`, if any is. Refusals call the
    wanted value a `noun`, such as "policy", and give the `remedy` if the file has no candidate.
    """
    defined = _run(path)
    candidates = [
        key
        for key, value in defined.items()
        if isinstance(value, FunctionType) and value.__module__ == _MODULE and key[0] != "_"
    ]
    candidates += [key for key, value in defined.items() if is_wanted(value)]
    stem = Path(path).stem.replace("-", "_")
    if name is None and not candidates:
        raise InputError(f"it has no function or {noun}. {remedy}")
    if name is None and stem not in candidates and len(candidates) > 1:
        examples = [key for key in candidates if is_example(defined[key])] or candidates
        raise InputError(
            f"it defines {', '.join(candidates)}. Name one after a colon, as in "
            f"{path}:{examples[-1]}."
        )
    if name is None:
        name = stem if stem in candidates else candidates[0]
    if name not in candidates and not is_maker(defined.get(name)):
        advice = suggestion(name, candidates) if candidates else remedy
        raise InputError(f"it has no function or {noun} {shown(name)}. {advice}")
    return name, defined[name]


def script_policy(path: str, name: str | None) -> tuple[str, Wanted]:
    """Return the name and the value of a file's policy, or of its function that gives one."""
    with located(path):
        remedy = "Write a function that takes a model and gives a policy."
        name, found = _chosen(path, name, is_policy, "policy", remedy)
    assert is_policy(found) or callable(found)
    return name, found


def _needs_no_arguments(value: object) -> bool:
    """Return whether `value` is a system, or a function whose parameters all have defaults."""
    if not callable(value):
        return True
    builder = Builder(value)
    return all(parameter in builder.defaults for parameter in builder.parameters)


def script_system(path: str, name: str | None) -> AnySystem | Callable[..., AnySystem]:
    """Return a file's system, or its builder."""
    with located(path):
        remedy = "Write a function that returns a qrgap.System."
        _, found = _chosen(path, name, is_system, "system", remedy, _needs_no_arguments)
    assert isinstance(found, AnySystem) or callable(found)
    return found


def _loosely(name: str) -> str:
    """Return a name in lower case with underscores, for comparing spellings."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Builder:
    """A builder, with what its signature says of its parameters.

    Attributes
    ----------
    parameters : list of str
        In the order of the signature.
    defaults : dict
        The default of each parameter that has one.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.name = function_name(function)
        try:
            listed = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"The parameters of {self.name} cannot be read. Wrap it in a plain function."
            ) from None
        named = [p for p in listed if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.parameters = [p.name for p in named]
        self.defaults: dict[str, object] = {
            p.name: p.default for p in named if p.default is not p.empty
        }
        self._takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in listed)

    def find_parameter(self, name: object) -> str | None:
        """Return the parameter that `name` spells, exactly or else in any case, or None."""
        if not isinstance(name, str):
            return None
        if name in self.parameters:
            return name
        alike = [each for each in self.parameters if _loosely(each) == _loosely(name)]
        return alike[0] if len(alike) == 1 else None

    def parameter(self, name: object) -> str:
        """Return the parameter that `name` spells, or refuse a name that the builder lacks."""
        if found := self.find_parameter(name):
            return found
        if self._takes_any_keyword and isinstance(name, str) and name.isidentifier():
            return name
        advice = suggestion(name, self.parameters) if self.parameters else "It takes none."
        raise InputError(f"{self.name} has no parameter {shown(name)}. {advice}")

    def parsed(
        self, parameter: str, text: str, number: Callable[[str, str], object] = parse_number
    ) -> object:
        """Return the value in a parameter's typed text, which must be of its default's kind.

        `number` reads a number, given the parameter and the text.
        """
        default, word = self.defaults.get(parameter), text.strip().casefold()
        if isinstance(default, str):
            return text
        if word == "none":
            return None
        if isinstance(default, bool):
            return parse_truth(parameter, text)
        if word in _WORDS and not isinstance(default, int | float):
            return _WORDS[word]
        if isinstance(default, int | float) or re.match(r"[-+−]?([.,]?\d|inf$)", word):
            return number(parameter, text)
        if word.startswith(("[", "(", "{")):
            return _literal(parameter, text)
        return text

    def typed_values(self, assignments: Iterable[tuple[str, str]]) -> dict[str, object]:
        """Return the values that the (name, text) pairs of ``--set`` give, by parameter."""
        values: dict[str, object] = {}
        for name, text in assignments:
            with located("--set"):
                if (parameter := self.parameter(name)) in values:
                    raise InputError(f"{parameter} is set twice. Keep one.")
                values[parameter] = self.parsed(parameter, text)
        return values

    def check_complete(self, given: Collection[str]) -> None:
        """Refuse a call in which a parameter that has no default is not `given`."""
        missing = [name for name in self.parameters if name not in (*given, *self.defaults)]
        if missing:
            raise InputError(
                f"{self.name} needs {', '.join(missing)}. Give a value, as with --set "
                f"{missing[0]}=VALUE, or give the function a default."
            )

    def build(self, values: Mapping[str, object]) -> AnySystem:
        """Return the system with these parameters, and with the builder's defaults for the rest."""
        self.check_complete(values)
        try:
            system = self.function(**values)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            # The first frame is this one, and the second is the builder's.
            frames = traceback.extract_tb(error.__traceback__)
            filename = frames[1].filename if len(frames) > 1 else ""
            kind = type(error) if isinstance(error, InputError) else InputError
            raise kind(f"{self.name} {_failure(error, filename)}") from None
        if not isinstance(system, AnySystem):
            raise InputError(
                f"{self.name} returns {shown(system)}. Return a system, such as a qrgap.System or "
                "a qrgap.Model."
            )
        return system


def _literal(parameter: str, text: str) -> object:
    """Return the list, tuple or dict that `text` writes as Python does."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, TypeError, SyntaxError, RecursionError):
        raise InputError(
            f"{parameter} is {shown(text)}. Write a list or a table as Python does, such as [1, 2] "
            "or {1: 0.6, 3: 0.4}."
        ) from None
