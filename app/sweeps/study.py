"""What all rows share: the policies and options, checked once, and the columns that they fill.

A *rule* is a (Q1,Q2,R1) policy, and its *top-up* is its order when a shortage ends. A *sharing
rule* moves stock between sites. A policy's columns are named by its *prefix* and a *field*, as in
"best_qr_gap". The *recipe* turns a row into a system. An *example* is a tiny system of a kind that
the rows have. A *maker* is a user's function from a system to a policy.
"""

from __future__ import annotations

import contextlib
import enum
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qrgap import __version__
from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import QR_RULE, SHARING_RULE, SystemRecord
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of, record_of
from qrgap.io.reading.model_tables import KEYS
from qrgap.policies.comparison import compare
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import (
    METHODS,
    OPTIMAL,
    Policies,
    Wanted,
    is_maker,
    labelled_policies,
    method_result,
    split_name,
    with_top_up,
)
from qrgap.policies.paper.methods import MethodResult
from qrgap.policies.searches import Scope, searchers_for
from qrgap.policies.text.figures import rule_kind
from qrgap.sweeps.columns import (
    ALONE,
    AMONG,
    ASSUMPTIONS,
    BEST,
    BUILT_BY,
    ERROR,
    FLOWS,
    GAP,
    MEETS,
    MIXING,
    NO_RULE,
    NO_TOP_UP,
    OPTIMUM,
    OWN,
    PROOF,
    R2,
    RANGE_ENDS,
    RANGES,
    RULE,
    SERVICE,
    SHARING,
    SHARING_WORDS,
    WORDS,
    column_name,
)
from qrgap.sweeps.identity import identity
from qrgap.sweeps.recipes import Recipe


class Trait(enum.Flag):
    """What a row may have that needs columns of its own. A sweep has those of all its rows."""

    QR_RULE = enum.auto()
    SHARING_RULE = enum.auto()
    OWN_RULE = enum.auto()  # A rule among the row's inputs.
    PRIMARY_ORDER_COST = enum.auto()
    SERVICE = enum.auto()  # A fill rate, a cost of stock-outs, and an R2.
    TARGET = enum.auto()  # For the fill rate.
    ASSUMPTIONS = enum.auto()  # Caveats that the output must state.
    RANGES = enum.auto()  # An optimum that may be proved only within ranges of the state.

    @classmethod
    def of(cls, record: SystemRecord) -> Trait:
        """Return the traits of one system."""
        holds = {
            cls.QR_RULE: record.rule == QR_RULE,
            cls.SHARING_RULE: record.rule == SHARING_RULE,
            cls.PRIMARY_ORDER_COST: record.primary_orders_cost,
            cls.SERVICE: record.can_run_out,
            cls.TARGET: record.fill_rate_target is not None,
            cls.ASSUMPTIONS: bool(record.assumptions or record.alike_phases),
            cls.RANGES: record.may_have_ranges,
        }
        return cls(sum(trait.value for trait, is_held in holds.items() if is_held))


@dataclass(frozen=True, kw_only=True)
class Study:
    """All that the rows share, as a worker is sent it."""

    recipe: Recipe
    traits: Trait
    policies: Mapping[str, Wanted]  # Those that were asked for, by the prefix of their columns.
    options: Mapping[str, Any]  # Keywords of `compare`.
    fields: Mapping[str, tuple[str, ...]]  # What is reported of each policy, by its prefix.
    version: str  # Of qrgap, which every worker must share.

    @property
    def optimum_columns(self) -> list[str]:
        """The columns of the optimum's cost and service, which come first."""
        names = list(OPTIMUM)
        if Trait.SERVICE in self.traits:
            names += [column_name("optimal", field) for field in SERVICE]
        if Trait.TARGET in self.traits:
            names += [MIXING, NO_RULE]
        if Trait.RANGES in self.traits:
            names += [RANGES, RANGE_ENDS]
        return names

    @property
    def details(self) -> list[str]:
        """The columns that say how each policy behaves, and that take no search.

        They come last, so that the others keep the places that they had in the first release.
        """
        names = []
        if Trait.QR_RULE in self.traits:
            prefixes = ("optimal", *self.fields)
            names += [column_name(prefix, field) for prefix in prefixes for field in FLOWS]
            names.append(AMONG)
        if Trait.SHARING_RULE in self.traits:
            names.append(SHARING_WORDS)
        names.append(WORDS)
        if self.traits & (Trait.ASSUMPTIONS | Trait.RANGES):
            names.append(ASSUMPTIONS)
        if self.recipe.built_by is not None:
            names.append(BUILT_BY)
        return names

    @cached_property
    def cell_columns(self) -> list[str]:
        """The columns that a solved row fills."""
        of_policies = (
            column_name(prefix, field) for prefix, fields in self.fields.items() for field in fields
        )
        return [*self.optimum_columns, *of_policies, *self.details]

    @property
    def columns(self) -> list[str]:
        """All the columns that a sweep adds."""
        return [*self.cell_columns, ERROR]

    @property
    def searched(self) -> str:
        """The kind of rule that a search ranges over, such as "Case 1 rule"."""
        kind = rule_kind(self.options["case"])
        return kind if self.options["top_up"] else f"{kind} without top-up"

    def policy_identities(self) -> dict[str, str | None]:
        """Return a hash of each policy that is a function, or None where it cannot be hashed."""
        return {
            prefix: identity(policy)
            for prefix, policy in self.policies.items()
            if is_maker(policy) or isinstance(policy, FunctionPolicy)
        }

    def code_identities(self) -> list[str | None]:
        """Return a hash of each of the user's functions, as this process sees them."""
        return [self.recipe.code_identity(), *self.policy_identities().values()]


def study_of(
    recipe: Recipe,
    traits: Trait,
    examples: Sequence[AnySystem],
    policies: Policies | Wanted,
    options: Mapping[str, Any],
) -> Study:
    """Return what the rows share, having tried the policies and options on the `examples`."""
    top_up, wants_rule = truth("top_up", options["top_up"]), truth("best_qr", options["best_qr"])
    reserved = ["optimal", "best", BEST, NO_TOP_UP, OWN]
    if Trait.SHARING_RULE in traits:
        reserved += [ALONE, SHARING]
    evaluated: dict[str, Wanted] = {}
    for label, wanted in labelled_policies(policies):
        policy = wanted.policy if isinstance(wanted, MethodResult) else wanted
        _check_policy(policy, examples)
        if isinstance(policy, str):
            name = split_name(policy)[0]
            if name not in METHODS:  # The optimum and the best rule have their columns already.
                wants_rule = wants_rule or name != OPTIMAL
                continue
            policy = with_top_up(policy, top_up)
        evaluated[_prefix(label, [*reserved, *evaluated])] = policy
    options = {**options, "top_up": top_up, "best_qr": wants_rule}
    for example in examples:
        _check_options(options, example)
    return Study(
        recipe=recipe,
        traits=traits,
        policies=evaluated,
        options=options,
        fields=_fields(traits, evaluated, searches_both_top_ups=wants_rule and top_up),
        version=__version__,
    )


def _check_policy(policy: object, examples: Sequence[AnySystem]) -> None:
    """Refuse what is no policy, and the name of one that some kind of system does not have."""
    if not isinstance(policy, str):
        if not (is_maker(policy) or isinstance(policy, Policy)):
            raise InputError(
                f'A policy is {shown(policy)}. Give a name such as "heuristic", a policy such '
                "as qrgap.QRPolicy(20, 300, 250), or a function from a model to a policy."
            )
        return
    name, options = split_name(policy)
    for example in examples:  # Each of these calls refuses a system that has no such rule.
        if name in METHODS:
            qr_terms_of(example)
        else:
            searchers_for(example, Scope(None, True, None), False, [name])
        if name == "heuristic" and options:
            method_result(example, policy)


def _check_options(options: Mapping[str, Any], example: AnySystem) -> None:
    """Refuse the options that `compare` would refuse in every row. This also loads the kernels."""
    # The search for a sharing rule takes long even on an example.
    searches = options["best_qr"] and record_of(example).rule == QR_RULE
    with contextlib.suppress(ConvergenceError):
        compare(example, **{**options, "best_qr": searches})


def _prefix(label: str, taken: Collection[str]) -> str:
    """Return the start of the names of a policy's columns, made from its `label`."""
    words = re.sub(r"\.(toml|json)$", "", re.split(r"[/\\]", label)[-1].casefold())
    if words.startswith("("):  # A rule's numbers may be negative.
        words = re.sub(r"-(?=\d)", "minus ", words)
    stem = re.sub(r"[\W_]+", "_", words).strip("_") or "policy"
    stem = prefix = f"qr_{stem}" if stem[0].isdigit() else stem
    number = 1
    # The cost of a policy named "holding" or "rule excess" would take another column's name.
    while prefix in taken or f"{prefix}_cost" in KEYS or prefix.endswith(("_excess", "_stock_out")):
        number += 1
        prefix = f"{stem}_{number}"
    return prefix


def _fields(
    traits: Trait, policies: Mapping[str, Wanted], searches_both_top_ups: bool
) -> dict[str, tuple[str, ...]]:
    """Return the fields that are reported of each rule and each of `policies`, by prefix."""
    rule = (*RULE, R2) if Trait.SERVICE in traits else RULE
    gap = GAP + SERVICE if Trait.SERVICE in traits else GAP
    fields: dict[str, tuple[str, ...]] = {}
    if Trait.QR_RULE in traits:
        fields[BEST] = rule + gap + PROOF
        if searches_both_top_ups and Trait.PRIMARY_ORDER_COST in traits:
            fields[NO_TOP_UP] = fields[BEST]
    if Trait.SHARING_RULE in traits:
        fields |= {ALONE: GAP, SHARING: GAP}
    # A rule that was searched for always meets the target, and a given policy may not.
    given = (*gap, MEETS) if Trait.TARGET in traits else gap
    if Trait.OWN_RULE in traits:
        fields[OWN] = given
    for prefix, policy in policies.items():
        may_be_rule = isinstance(policy, str | QRPolicy) or is_maker(policy)
        fields[prefix] = rule + given if may_be_rule and Trait.QR_RULE in traits else given
    return fields
