"""A policy of any system in words: each action's usual use, and then its exceptions."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable
from qrgap.ctmc.numerics.formatting import number, plural
from qrgap.policies.kinds.patterns import (
    EVENT,
    PHASE,
    ActionPatterns,
    Effect,
    Pattern,
    PatternCondition,
    RangeTest,
    patterns_of,
)

_IN_TRANSIT = "_in_transit"
_ALL, _ROUNDS_TO_ALL = 1 - 1e-12, 0.9995  # Shares that are 100%, and that would print as that.
_NEARLY_ALWAYS = 0.995  # A share from here on is not worth a mention as less than all.


def describe_flows(decisions: ActionFlows, transient_phases: Collection[str] = ()) -> list[str]:
    """Return clauses that say what a policy does in the states that recur."""
    table = decisions.table
    if not table.steps:
        return ["there is no action to take"]
    clauses, unused = [], []
    has_ranges = has_exceptions = False
    for found in patterns_of(decisions):
        wording = _Wording(found, table)
        clauses += [wording.clause(pattern) for pattern in found.patterns]
        if not found.patterns and found.action not in table.impossible:
            unused.append(wording.never())
        has_ranges |= not all(pattern.is_exact for pattern in found.patterns)
        has_exceptions |= found.has_rare_exceptions
    if not clauses:
        return ["take no action in the states that recur"]
    ending = "wait in every other state that recurs"
    if has_exceptions:
        ending += ", apart from rare exceptions"
    if has_ranges:
        ending += ' ("usually" is nine times in ten, and a plot shows the rest)'
    left_out = [f"{phase} does not recur, and is left out" for phase in transient_phases]
    return [*clauses, *unused, ending, *left_out]


def describe_rows(table: ActionTable) -> list[str]:
    """Return where a table takes each action, when no system says which of its states recur."""
    clauses = []
    columns = table.states if table.events is None else {EVENT: table.events, **table.states}
    for action, steps in table.steps.items():
        if action in table.impossible:
            continue
        if not (taken := steps > 0).any():
            clauses.append(f"{action} is never taken")
            continue
        places = []
        for name, column in columns.items():
            if column.dtype.kind == "U":
                places.append(f"{name} is {_either(np.unique(column[taken]).tolist())}")
            else:
                places.append(f"{name} is {_span(column[taken].min(), column[taken].max())}")
        clauses.append(
            f"{action} takes {_span(steps[taken].min(), steps.max())} in "
            f"{plural(int(taken.sum()), 'state')}, where {' and '.join(places)}"
        )
    return [*clauses, "otherwise wait"] if table.acts.any() else clauses or ["no action is taken"]


class _Wording:
    """The words for one action. A hospital orders, a site sends, and a user's action has steps."""

    def __init__(self, found: ActionPatterns, table: ActionTable) -> None:
        self.action, self.changes = found.action, found.changes
        self.extents = found.extents
        self.has_exact_patterns = any(pattern.is_exact for pattern in found.patterns)
        self.pack = table.pack or 1
        sites = [name.removesuffix("_stock") for name in table.states if name.endswith("_stock")]
        self.sites = sites
        # The site that acts, whom it orders from, and whom it sends to. Each may be "".
        self.site = self.supplier = self.taker = ""
        if table.pack is not None:
            self.supplier = self.action
        for site, supplier in itertools.product(sites, SUPPLIERS):
            if self.action == f"{site}_{supplier}":
                self.site, self.supplier = site, supplier
        for giver, taker in itertools.permutations(sites, 2):
            if self.action == f"{giver}_to_{taker}":
                self.site, self.taker = giver, taker

    def never(self) -> str:
        """Return the clause for an action that is not taken in any state that recurs."""
        if self.taker:
            return f"{self.site} never sends to {self.taker}"
        if self.supplier:
            never = f"{self.site} never orders" if self.site else "never order"
            return f"{never} from the {self.supplier} supplier"
        return f"{self.action} is never taken"

    def clause(self, pattern: Pattern) -> str:
        """Return when the action is taken and how much, with the share of its uses."""
        condition, effect = pattern.condition, pattern.effect
        keeps = self._keeping_test(pattern)
        if keeps is None:
            words = self._effect(effect, pattern.is_exact)
            if not pattern.is_exact:
                words = f"usually {words}"
        else:
            words = self._keeping(keeps.measure, keeps.high or 0)
            tests = tuple(test for test in condition.tests if test is not keeps)
            condition = PatternCondition(tests, condition.names)
        remarks = []
        if pattern.acting_share < _NEARLY_ALWAYS:
            remarks.append(f"{_percent(pattern.acting_share)} of the times there")
        remarks.append(f"{_percent(pattern.share)} of {self._uses()}")
        opening = self._condition(condition)
        if not pattern.is_exact and self.has_exact_patterns:
            opening = "otherwise" if opening == "always" else f"otherwise, {opening}"
        return f"{opening}, {words} ({'; '.join(remarks)})"

    def _keeping_test(self, pattern: Pattern) -> RangeTest | None:
        """Return the test of a pattern that restores a level as soon as a measure is below it."""
        effect = pattern.effect
        if not (pattern.is_exact and pattern.one_step and self.supplier and self.pack == 1):
            return None
        for test in pattern.condition.tests:
            restores = test.measure == effect.level_of and test.high == effect.low - 1
            if restores and test.low is None:
                return test
        return None

    def _keeping(self, measure: str, highest_point: int) -> str:
        """Return the words for ordering one unit whenever `measure` falls to `highest_point`."""
        keep = f"{self.site} keeps" if self.site else "keep"
        level = f"{self._measure(measure)} at {highest_point + 1:,}"
        return f"{keep} {level} from the {self.supplier} supplier"

    def _effect(self, effect: Effect, is_exact: bool) -> str:
        """Return how much the action sends, orders or takes, as a clause with its subject."""
        amount = _span(effect.low, effect.high)
        if self.taker:
            if effect.level_of is None:
                units = "unit" if effect.high == 1 else "units"
                return f"{self.site} sends {amount} {units} to {self.taker}"
            until = f"until {self._subject(effect.level_of)} is {amount}"
            return f"{self.site} sends to {self.taker} {until}"
        if self.supplier:
            order = f"{self.site} orders" if self.site else "order"
            source = f"from the {self.supplier} supplier"
            if effect.level_of is None:
                return f"{order} {amount} {source}"
            if is_exact and effect.low < effect.high:
                amount = f"at least {effect.low:,}, in whole packs of {self.pack}"
            return f"{order} {source} up to a {self._measure(effect.level_of)} of {amount}"
        if effect.level_of is None:
            return f"{self.action} takes {amount} {'step' if effect.high == 1 else 'steps'}"
        moves = "raises" if self.changes[effect.level_of] > 0 else "lowers"
        return f"{self.action} {moves} {effect.level_of} to {amount}"

    def _measure(self, measure: str) -> str:
        """Return a measure's name, for a sentence whose subject is the one who orders."""
        if measure == f"{self.site}_stock":
            return "stock"
        return self._subject(measure).removeprefix("the ")

    def _uses(self) -> str:
        """Return what the uses of the action are called, as in "80% of primary orders"."""
        if self.taker:
            return "these transfers"
        if self.supplier:
            return f"its {self.supplier} orders" if self.site else f"{self.supplier} orders"
        return "its uses"

    def _condition(self, condition: PatternCondition) -> str:
        """Return a condition as the opening of a clause, such as "while down, where stock is 0"."""
        parts, idle_or_busy, tests = [], [], []
        for column, names in condition.names.items():
            if column == PHASE:
                parts.append(f"while {_either(names)}")
            elif column == EVENT:
                parts.append("after " + _either([f'"{name}"' for name in names]))
            else:
                tests.append(f"{column} is {_either(names)}")
        for measure, low, high in condition.tests:
            supplier = measure.removesuffix(_IN_TRANSIT)
            if self.supplier and supplier in SUPPLIERS and (low, high) in ((None, 0), (1, None)):
                idle_or_busy.append(f"{'a' if low else 'no'} {supplier} order")
            else:
                tests.append(f"{self._subject(measure)} is {self._values(measure, low, high)}")
        if idle_or_busy:
            parts.append(f"with {' and '.join(idle_or_busy)} in transit")
        if tests:
            parts.append(f"where {' and '.join(tests)}")
        return ", ".join(parts) or "always"

    def _values(self, measure: str, low: int | None, high: int | None) -> str:
        """Return the values that a test allows. An end that nothing passes is not left open."""
        lowest, highest = self.extents[measure]
        if low is None and high != lowest:
            return f"{high:,} or less"
        if high is None and low != highest:
            return f"{low:,} or more"
        return _span(lowest if low is None else low, highest if high is None else high)

    def _subject(self, measure: str) -> str:
        """Return a built-in system's measure in words, and a user's as it is."""
        if self.site:
            is_total = measure.count(" + ") + 1 == len(self.sites)
            return "the total stock" if is_total else measure.replace("_stock", "'s stock")
        if self.supplier and (supplier := measure.removesuffix(_IN_TRANSIT)) in SUPPLIERS:
            return f"the {supplier} order in transit"
        return measure


def _either(names: Collection[str]) -> str:
    return " or ".join(names)


def _span(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _percent(share: float) -> str:
    """Return a share to three digits, which is 100% only if all but nothing is left."""
    if share > _ALL:
        return "100%"
    return "over 99.9%" if share > _ROUNDS_TO_ALL else f"{number(100 * share, 3)}%"
