"""A policy in a user's Python file, for the command line. The file is run."""

from __future__ import annotations

import contextlib
import runpy
import sys
import traceback
from pathlib import Path
from types import FunctionType
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.policy import Policy
from qrgap.io.formats.documents import read_text
from qrgap.policies.named import Wanted, is_maker

# No module has this name, so the functions are sent to a sweep's workers whole.
_MODULE = "<policy>"
_MOST_BYTES = 2**24


def _run(path: str) -> dict[str, Any]:
    read_text(path, _MOST_BYTES)
    sys.path.append(str(Path(path).resolve().parent))  # It may import the files beside it.
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the results.
            return runpy.run_path(path, run_name=_MODULE)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" in line {frame.lineno}" for frame in frames if frame.filename == path]
        raise InputError(
            f"it fails{''.join(lines[-1:])} with {type(error).__name__}: "
            f"{str(error).rstrip('.')}. Correct the file."
        ) from None


def script_policy(path: str, name: str | None) -> tuple[str, Wanted]:
    """Return the name and the value of a policy, or of a function from a model to one.

    Without a `name` it is the one that is called as the file is, or else the file's only function.
    """
    with located(path):
        defined = _run(path)
        own = [
            key
            for key, value in defined.items()
            if isinstance(value, FunctionType) and value.__module__ == _MODULE and key[0] != "_"
        ]
        own += [k for k, v in defined.items() if isinstance(v, Policy) and not isinstance(v, type)]
        if not own and name is None:
            raise InputError("it has no function. Write one that takes a model and gives a policy.")
        if name is None:
            name = Path(path).stem if Path(path).stem in own else own[0] if not own[1:] else None
        if name is None:
            raise InputError(
                f"it defines {', '.join(own)}. Name one after a colon, as in {path}:{own[-1]}."
            )
        if name not in own and not is_maker(defined.get(name)):
            raise InputError(f"it has no function or policy {shown(name)}. {suggestion(name, own)}")
        return name, defined[name]
