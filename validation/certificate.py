"""The content of a certificate: a result's claims, and the relative values that prove each.

The *verifier* re-proves the claims from the file alone. It *restates* a built-in system from its
keys, and takes any other as *listed* tables, which cover the optimum's *box*: the states with each
variable in a range. A bound on all (Q1,Q2,R1) rules is proved by a *cover*: boxes of rules, each
with a *witness*, the relative values that prove its bound. A *view* holds a result's figures, and a
*record* the facts about its system.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, is_pairs, named_parts
from qrgap.ctmc.states import StateValues
from qrgap.mdp.engine import Mixing, PolicyRun
from qrgap.mdp.engines import engine_for, run_on_box_of
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison, compare, view_of
from qrgap.policies.gap import gap_range
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.table import table_policy
from qrgap.policies.optimal import Solution
from qrgap.policies.search.best_rule import BestQR, cover_of, root_region, searched_system
from qrgap.policies.search.regions import Limits
from qrgap.policies.search.witnesses import Witness
from qrgap.policies.view import GapView, OptimumView, RuleSearch
from qrgap.validation.listing import Listing
from qrgap.validation.verifier.reading import EXACT_INTEGERS, FORMAT

Certifiable: TypeAlias = Comparison | Solution | BestInClass | BestQR
Content: TypeAlias = dict[str, object]  # JSON data, except that columns are arrays or `Packed`.

# As decimals, a double-double takes 40 characters, which are slow to write and to read. So more
# of them than this are packed.
_MOST_DECIMALS = 10_000
# A policy's cost on the listed tables may differ by this share from its cost on a box of its own.
_SAME_COST = 1e-7


class Packed(NamedTuple):
    """A column that is written as its bytes in base 64."""

    numbers: Floats


class CutShort(NamedTuple):
    """A bound on all rules that is lower than the search's, and why."""

    top_up: bool
    bound: float
    reason: str


class Certificate(NamedTuple):
    """What the file holds, and each bound on all rules that falls short of its search's."""

    content: Content
    cut_short: list[CutShort]


def certificate_of(result: Certifiable) -> Certificate:
    """Return the certificate of a result, and those of its bounds on all rules that fall short."""
    searches: list[BestQR | RuleSearch] = []
    limits: Limits = {}
    if isinstance(result, BestQR) and (system := searched_system(result)) is not None:
        searches, limits = [result], result.limits
        result = compare(system, {"best-qr": result.policy}, best_qr=False)
    if not isinstance(result, Comparison | Solution | BestInClass):
        raise InputError(
            f"result is {shown(result)}. Give what qrgap.compare, qrgap.solve, "
            "qrgap.best_qr or qrgap.best_in_class returns."
        )
    view = view_of(result)
    searches += [gap.rule_search for gap in view.gaps if gap.rule_search is not None]
    if view.record.restated_keys is None or not view.record.has_rule_bounds:
        searches = []
    solution = result if isinstance(result, Solution) else result.optimal
    covers = [_cover_claim(solution, search, limits, 1 / len(searches)) for search in searches]
    claims = [claim for claim, _ in covers]

    optimum, writer = view.optimum, _Writer(view.optimum)
    content = writer.system()
    content |= {"lower_bound": optimum.lower_bound, "upper_bound": optimum.upper_bound}
    if claims:  # Here, so that the three bounds stand together in the file.
        content["rules_lower_bound"] = claims[0]["rules_lower_bound"]
    if (mixing := optimum.proof.mixing()) is None:
        content["optimal"] = writer.optimal_entry()
    else:
        content["lost_unit_price"] = mixing.model.lost_sale_cost
        content["optimal"] = writer.mixture_entry(mixing)
    content["policies"] = [writer.policy_entry(gap) for gap in view.gaps]
    content["values"] = writer.values(optimum.proof.values())
    if claims:
        content["rules"] = claims[0]["rules"]
    if len(claims) > 1:
        content["more_rules"] = claims[1:]
    version = 2 if claims or writer.needs_version_2 else 1
    if view.record.restated_keys is not None:
        version = max(version, view.record.file_version)
    cut_short = [shortfall for _, shortfall in covers if shortfall is not None]
    return Certificate({"format": FORMAT, "version": version, **content}, cut_short)


class _Writer:
    """Puts a system, its policies and their values in the forms that the verifier reads."""

    def __init__(self, optimum: OptimumView) -> None:
        self._optimum = optimum
        self._record = record = optimum.record
        self._engine = engine_for(optimum.system)
        self._listing = Listing(optimum.proof.values()) if record.restated_keys is None else None
        terms = record.qr_terms
        # The verifier takes the values of the paper's model as a column of stocks for each phase.
        self._has_columns = (
            self._listing is None and terms is not None and terms.moves_as_in_the_paper
        )
        self.needs_version_2 = record.file_version > 1  # Or if anything written so far does.

    def system(self) -> Content:
        """Return the system's tables, or the keys from which the verifier restates it."""
        if self._listing is not None:
            return {"system": self._listing.system()}
        keys = dict(self._record.restated_keys or {})
        if self._record.lacks_secondary:
            keys["secondary_fixed_cost"] = "inf"
        return {"model": keys}

    def optimal_entry(self) -> Content:
        """Return the entry for the optimal policy, with values of its own if it needs any."""
        entry: Content = {"policy": self._table(self._optimum.table)}
        if (own := self._optimum.proof.table_values(self._optimum.upper_bound)) is not None:
            entry["values"] = self.values(own)
        return entry

    def mixture_entry(self, mixing: Mixing) -> Content:
        """Return the entry for the one or two policies that meet a fill rate target."""
        entries: list[Content] = [
            {
                "policy": self._table(each.table),
                "values": self._values_by_state(each.cost_values),
                "lost_values": self._values_by_state(each.lost_values),
            }
            for each in mixing.shares
        ]
        if len(entries) > 1:
            entries[0]["mixed_with"] = {"share": mixing.shares[1].share, **entries[1]}
        return entries[0]

    def policy_entry(self, gap: GapView) -> Content:
        """Return the entry for a policy that is compared with the optimum."""
        if self._listing is None:
            run = self._engine.run(gap.policy)
        else:
            run, gap = self._on_listed_tables(gap)
        evaluation = gap.evaluation
        policy = self._rule(gap.policy) or self._table(run.table())
        write_values = self._values_by_state if policy["kind"] == "states" else self.values
        entry: Content = {
            "name": gap.name,
            "policy": policy,
            "cost_bounds": [evaluation.lower_bound, evaluation.upper_bound],
            "gap_bounds": None if gap.gap_bounds is None else list(gap.gap_bounds),
            "values": write_values(evaluation.relative_values),
        }
        if self._record.fill_rate_target is not None:
            lost_values = run.lost_values() if gap.meets_target else None
            if lost_values is None:
                # A policy within rounding of the target has a gap, but no proof that it meets it.
                entry["gap_bounds"] = None
            else:
                entry["lost_values"] = self._values_by_state(lost_values)
        return entry

    def _on_listed_tables(self, gap: GapView) -> tuple[PolicyRun, GapView]:
        """Return the run of a policy on the optimum's box, and its gap with bounds that hold there.

        The result evaluated it on a box of its own, which may forgive backorders at another depth.
        """
        optimum, own = self._optimum, gap.evaluation
        if (run := run_on_box_of(optimum.proof, gap.policy)) is not None:
            _, listed = run.cost()
            low, high = min(own.lower_bound, listed.lower), max(own.upper_bound, listed.upper)
            if high - low <= own.upper_bound - own.lower_bound + _SAME_COST * high:
                evaluation = replace(run.evaluation(), lower_bound=low, upper_bound=high)
                bounds = gap.gap_bounds
                if bounds is not None and optimum.lower_bound > 0:
                    bounds = gap_range(low, high, optimum)
                return run, replace(gap, evaluation=evaluation, gap_bounds=bounds)
        raise InputError(
            f"The policy {shown(gap.label)} goes beyond the ranges within which the optimum is "
            "proved, and a certificate lists only those. Certify the result without that policy."
        )

    def values(self, values: StateValues) -> Content:
        """Return relative values, as columns by phase if the verifier takes them so."""
        if not self._has_columns:
            return self._values_by_state(values)
        is_packed = is_pairs(values.exact) and len(values) > _MOST_DECIMALS
        self.needs_version_2 |= is_packed
        column = Packed if is_packed else np.asarray
        transient = self._record.transient_phases
        phases = {name: e for e, name in enumerate(values.phases) if name not in transient}
        return {
            key: {name: column(part[:, e]) for name, e in phases.items()}
            for key, part in named_parts(values.exact).items()
        }

    def _values_by_state(self, values: StateValues) -> Content:
        """Return relative values as one column, beside the columns of their states."""
        self.needs_version_2 = True
        if self._listing is not None:
            return self._listing.values(values)
        return {"states": values.state_list.columns(), **named_parts(values.exact.ravel())}

    def _rule(self, policy: object) -> Content | None:
        """Return a rule by its numbers, or None unless the verifier restates it from those."""
        if self._listing is not None:
            return None
        # Through the class, since a user's subclass may have a `to_dict` of its own.
        if isinstance(policy, QRPolicy):
            return QRPolicy.to_dict(policy)
        if isinstance(policy, SharingRule):
            return SharingRule.to_dict(policy)
        return None

    def _table(self, table: ActionTable) -> Content:
        """Return a policy as in a policy file: by ranges of stock where possible, or by rows."""
        if self._listing is not None:
            return self._listing.policy(table)
        if (bands := table.defining_bands) is not None:
            return table_policy(bands).to_dict()
        return {"kind": "states", **table.acting_columns()}


def _cover_claim(
    optimal: Solution, search: BestQR | RuleSearch, limits: Limits, share: float
) -> tuple[Content, CutShort | None]:
    """Return the claim on all the rules of a search, and how it was cut short, if it was.

    Its cover may take a `share` of the limits on size and time.
    """
    root = root_region(optimal.model, search.case, search.top_up, limits)
    cover = cover_of(optimal, root, search.lower_bound, share)
    reason = cover.reason or (None if search.proved else "an unfinished search")
    rules: Content = {"case": search.case, "top_up": search.top_up}
    if limits:
        rules["limits"] = {key: _ends(pair) for key, pair in limits.items()}
    if reason:
        rules["cut_short_by"] = reason
    # A tuple is written with one entry to a line.
    rules["boxes"] = tuple(_box_entry(witness, cover.bound) for witness in cover.witnesses)
    claim: Content = {"rules_lower_bound": cover.bound, "rules": rules}
    return claim, CutShort(search.top_up, cover.bound, reason) if reason else None


def _ends(ends: Iterable[int | None]) -> list[int | None]:
    """Return the ends of ranges, with None also for one too far off for a double to hold."""
    return [None if end is None or abs(end) >= EXACT_INTEGERS else int(end) for end in ends]


def _box_entry(witness: Witness, claim: float) -> Content:
    """Return a box of rules, with its values to the digits that prove the bound `claim`."""
    box = {"low": _ends(witness.low), "high": _ends(witness.high), **witness.details}
    if witness.values is None:
        return box
    bits, sums, numbers = witness.steps(claim)
    return box | {"bits": bits, "sums": sums, "steps": " ".join(map(str, numbers.tolist()))}
