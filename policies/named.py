"""Policies that are asked for by name and built for the model at hand.

The name of one of the paper's methods may carry options: "heuristic:start=1,30,0,step=5,p=0.1".
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard, cast

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.policy import Policy, is_policy
from qrgap.ctmc.record import QR_RULE, SHARING_RULE
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.policies.classes import BestInClass
from qrgap.policies.kinds.functions import FunctionPolicy, function_name
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.paper.enumeration import enumeration
from qrgap.policies.paper.eoq import naive, traditional
from qrgap.policies.paper.heuristic import heuristic
from qrgap.policies.paper.methods import MethodResult
from qrgap.policies.search.best_rule import BestQR, best_qr
from qrgap.policies.sharing.search import sharing_rule

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_BETWEEN_OPTIONS = r"[,;\s]+(?=[a-z])"
_BETWEEN_NUMBERS = r"[,;/\s]+"  # Of a start, such as 1,30,0.
_BETWEEN_ENDS = r"\.\.+|-"  # Of a range, such as 1..60.

# Text that is no valid value stays text, for the method to refuse.
OptionValue = bool | int | float | str | tuple[int | float | str, ...]


def _number(text: str) -> int | float | str:
    """Return the number in `text`, which may have a decimal comma after 0, or else the text."""
    try:
        value = float(re.sub(r"^0,", "0.", text.strip()))
    except ValueError:
        return text
    return int(value) if value.is_integer() else value


def _option_value(key: str, text: str) -> OptionValue:
    """Return what `text` means as the value of a method's option `key`."""
    if key in ("top_up", "unit_step"):
        return _TRUTHS.get(text, text)
    unbracketed = text.strip("()[] ")
    if key == "start":
        parts = re.split(_BETWEEN_NUMBERS, unbracketed)
    elif key in ("q1", "q2", "r1"):
        # A range has at most a start, an end and a step. Any more stays text, and is refused.
        parts = re.split(_BETWEEN_ENDS, unbracketed, maxsplit=2)
    else:
        return _number(text)
    return tuple(map(_number, parts)) if len(parts) > 1 and all(parts) else _number(text)


def parse_options(name: str, text: str, known: Sequence[str]) -> dict[str, OptionValue]:
    """Return the options in `text`, for the method `name`, which takes those in `known`."""
    without_spaces = "=".join(part.strip() for part in text.casefold().split("="))
    options = {}
    for entry in filter(None, re.split(_BETWEEN_OPTIONS, without_spaces.strip(" ,;"))):
        key, equals, value = entry.partition("=")
        key = key.replace("-", "_")
        if key not in known:
            remedy = suggestion(key, known) if known else "It takes none."
            raise InputError(f"{name} has no option {shown(key)}. {remedy}")
        if not equals or key in options:
            raise InputError(f"{name}: give {key} once, as {key}=VALUE.")
        options[key] = _option_value(key, value)
    return options


# The forms in which a public function takes a policy. A function takes the user's kind of system.
Wanted = Policy | MethodResult | str | Callable[[Any], "Policy | MethodResult | str"]
Policies = Iterable[Wanted | tuple[str, Wanted]] | Mapping[str, Wanted]

METHODS: dict[str, Callable[..., MethodResult]] = {
    "naive": naive,
    "traditional": traditional,
    "heuristic": heuristic,
    "enumeration": enumeration,
}
OPTIMAL = "optimal"
_SEARCHES: dict[str, Callable[[AnySystem], Policy]] = {
    OPTIMAL: lambda model: solve(model).policy,
    QR_RULE: lambda model: best_qr(model).policy,
    SHARING_RULE: sharing_rule,
}
NAMED = (*_SEARCHES, *METHODS)


def split_name(text: str) -> tuple[str, dict[str, OptionValue]]:
    """Return the name in `text` and its options, having checked that it takes them."""
    name, _, rest = text.partition(":")
    if re.fullmatch(r"[\d\s,()]*\d[\d\s,()]*", name):
        raise InputError(
            f"policy is {shown(text)}. In Python, give a rule as qrgap.QRPolicy(q1, q2, r1)."
        )
    if name not in NAMED:
        raise InputError(f"No policy is named {shown(name)}. {suggestion(name, NAMED)}")
    known: list[str] = []
    if name in METHODS:  # Its options are its parameters after the model.
        _, *known = inspect.signature(METHODS[name]).parameters
    return name, parse_options(name, rest, known)


def with_top_up(text: str, top_up: bool) -> str:
    """Return the name `text`, with "top_up=false" added if `top_up` is False.

    Only a method of the paper gets the option, and only if `text` does not set it already.
    """
    name, given = split_name(text)
    if top_up or name not in METHODS or "top_up" in given:
        return text
    return f"{text}{',' if given else ':'}top_up=false"


def method_result(model: AnySystem, policy: object) -> MethodResult | None:
    """Return the result of the paper's method that `policy` names or is, if any."""
    if not isinstance(policy, str):
        return policy if isinstance(policy, MethodResult) else None
    name, options = split_name(policy)
    if name not in METHODS:
        return None
    try:
        return METHODS[name](model, **options)
    except InputError as error:
        if options:
            raise type(error)(f"{shown(policy)}: {error}") from None
        raise


def is_maker(policy: object) -> TypeGuard[Callable[[AnySystem], object]]:
    """Return whether `policy` is a function from a model to a policy."""
    return callable(policy) and not isinstance(policy, type) and not hasattr(policy, "decisions")


def made(model: AnySystem, policy: Wanted) -> Policy | MethodResult | str:
    """Return `policy`, or what it gives for `model` if it is a function of the model."""
    if not is_maker(policy):
        return cast("Policy | MethodResult | str", policy)  # Anything else is refused when bound.
    try:
        result = policy(model)
    except (MemoryError, QRGapError):
        raise
    except Exception as error:
        raise InputError(
            f"{function_name(policy)} fails on the model with {type(error).__name__}: "
            f"{str(error).rstrip('.')}. A bare function takes a model and returns a policy. "
            "Wrap one that takes states in qrgap.FunctionPolicy."
        ) from error
    if isinstance(result, BestInClass | BestQR | Solution):
        result = result.policy
    if not isinstance(result, Policy | MethodResult | str):
        raise InputError(
            f"{function_name(policy)} returns {shown(result)} for the model. Return a policy, "
            "such as a qrgap.QRPolicy or a qrgap.FunctionPolicy."
        )
    return result


def resolve(model: AnySystem, policy: Wanted) -> Policy:
    """Return `policy`, or the policy for `model` that it names or makes."""
    given = made(model, policy)
    if isinstance(given, MethodResult):
        return given.policy
    if not isinstance(given, str):
        return given
    method = method_result(model, given)
    if method is not None:
        return method.policy
    name, _ = split_name(given)
    return _SEARCHES[name](model)


def resolve_rule(model: AnySystem, rule: Wanted) -> QRPolicy:
    """Return the (Q1,Q2,R1) rule that `rule` is or names, for functions that take no other."""
    qr_terms_of(model)  # It refuses a system that has no such rule.
    found = resolve(model, rule)
    if not isinstance(found, QRPolicy):
        raise InputError(
            f'rule is {shown(rule)}. Give a qrgap.QRPolicy, or the name of one, such as "best-qr".'
        )
    return found


def labelled_policies(policies: Policies | Wanted | None) -> list[tuple[str, Wanted]]:
    """Return (label, policy) pairs, from one policy or from several in any form of `compare`."""
    if policies is None:
        return []
    if isinstance(policies, Mapping):
        return [(str(name), policy) for name, policy in policies.items()]
    is_one = isinstance(policies, str) or is_policy(policies) or not isinstance(policies, Iterable)
    entries = cast("Iterable[Wanted | tuple[str, Wanted]]", [policies] if is_one else policies)
    labelled = []
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, tuple) and len(entry) == 2:
            labelled.append((str(entry[0]), entry[1]))
        else:
            labelled.append((_own_label(entry) or f"policy {number}", entry))
    return labelled


def _own_label(policy: object) -> str | None:
    """Return the label of a policy that has a name or a short form, and otherwise None."""
    if isinstance(policy, MethodResult):
        return policy.name
    if is_maker(policy):
        return function_name(policy)
    return str(policy) if isinstance(policy, str | QRPolicy | FunctionPolicy) else None
