"""Policies that are asked for by name and built for the model at hand.

The name of one of the paper's methods may carry options: "heuristic:start=1,30,0,step=5,p=0.1".
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.policy import Policy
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
_SEPARATORS = {"start": r"[,;/\s]+", "q1": r"\.\.+|-", "q2": r"\.\.+|-", "r1": r"\.\.+|-"}


def _number(text: str) -> int | float | str:
    """Return the number in `text`, or else the text, for the method to refuse."""
    try:
        value = float(re.sub(r"^0,", "0.", text.strip()))
    except ValueError:
        return text
    return int(value) if value.is_integer() else value


def _value(key: str, text: str) -> Any:
    if key in ("top_up", "unit_step"):
        return _TRUTHS.get(text, text)
    if key not in _SEPARATORS:
        return _number(text)
    # A range has at most a start, an end and a step. Any more stays text, and is refused.
    most = 0 if key == "start" else 2
    parts = tuple(map(_number, re.split(_SEPARATORS[key], text.strip("()[] "), maxsplit=most)))
    return parts if len(parts) > 1 and "" not in parts else _number(text)


def parse_options(name: str, text: str, known: Sequence[str]) -> dict[str, Any]:
    """Return the options in `text`, for the method `name`, which takes those in `known`."""
    options, tight = {}, "=".join(part.strip() for part in text.casefold().split("="))
    for entry in filter(None, re.split(r"[,;\s]+(?=[a-z])", tight.strip(" ,;"))):
        key, equals, value = entry.partition("=")
        key = key.replace("-", "_")
        if key not in known:
            remedy = suggestion(key, known) if known else "It takes none."
            raise InputError(f"{name} has no option {shown(key)}. {remedy}")
        if not equals or key in options:
            raise InputError(f"{name}: give {key} once, as {key}=VALUE.")
        options[key] = _value(key, value)
    return options


# The forms in which a public function takes a policy.
Wanted = Policy | MethodResult | str | Callable[[Any], "Policy | MethodResult | str"]
Policies = Iterable[Wanted | tuple[str, Wanted]] | Mapping[str, Wanted]

METHODS: dict[str, Callable[..., MethodResult]] = {
    "naive": naive,
    "traditional": traditional,
    "heuristic": heuristic,
    "enumeration": enumeration,
}
OPTIMAL = "optimal"
_SEARCHES: dict[str, Callable[[Any], Policy]] = {
    OPTIMAL: lambda model: solve(model).policy,
    QR_RULE: lambda model: best_qr(model).policy,
    SHARING_RULE: sharing_rule,
}
NAMED = (*_SEARCHES, *METHODS)


def split_name(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name in `text` and its options, having checked that it takes them."""
    name, _, rest = text.partition(":")
    if re.fullmatch(r"[\d\s,()]*\d[\d\s,()]*", name):
        raise InputError(
            f"policy is {shown(text)}. In Python, give a rule as qrgap.QRPolicy(q1, q2, r1)."
        )
    if name not in NAMED:
        raise InputError(f"No policy is named {shown(name)}. {suggestion(name, NAMED)}")
    known = list(inspect.signature(METHODS[name]).parameters)[1:] if name in METHODS else []
    return name, parse_options(name, rest, known)


def with_top_up(text: str, top_up: bool) -> str:
    """Return a policy's name with `top_up` as an option, if it is a method that leaves it open."""
    name, given = split_name(text)
    if top_up or name not in METHODS or "top_up" in given:
        return text
    return f"{text}{',' if given else ':'}top_up=false"


def method_result(model: AnySystem, policy: object) -> MethodResult | None:
    """Return the result of the paper's method that `policy` names or is, if any."""
    if not isinstance(policy, str):
        return policy if isinstance(policy, MethodResult) else None
    name, options = split_name(policy)
    try:
        return METHODS[name](model, **options) if name in METHODS else None
    except InputError as error:
        if options:
            raise type(error)(f"{shown(policy)}: {error}") from None
        raise


def is_maker(policy: object) -> bool:
    """Return whether `policy` is a function from a model to a policy."""
    return callable(policy) and not isinstance(policy, type) and not hasattr(policy, "decisions")


def made(model: AnySystem, policy: Any) -> Policy | MethodResult | str:
    """Return `policy`, or what it gives for `model` if it is a function of the model."""
    result: Policy | MethodResult | str = policy
    if is_maker(policy):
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
    found = method_result(model, given)
    return found.policy if found else _SEARCHES[split_name(given)[0]](model)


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
    one = isinstance(policies, str | Policy) or not isinstance(policies, Iterable)
    entries: Any = [policies] if one else policies
    labelled = []
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, tuple) and len(entry) == 2:
            labelled.append((str(entry[0]), entry[1]))
        elif isinstance(entry, MethodResult):
            labelled.append((entry.name, entry))
        elif is_maker(entry):
            labelled.append((function_name(entry), entry))
        else:
            name = (
                str(entry)
                if isinstance(entry, str | QRPolicy | FunctionPolicy)
                else f"policy {number}"
            )
            labelled.append((name, entry))
    return labelled
