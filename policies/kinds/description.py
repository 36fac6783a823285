"""A policy of any system in words: each action's usual use, and then the exceptions.

`describe_flows` is the general case. A policy that is a few bands of stock is read out in full, and
a table that belongs to no system can only be summed up.

A *use* is one taking of an action. A *pattern* is a condition on the state with the action's
*effect* there, and the *remainder* is the uses that no pattern covers. A *measure* is a variable or
a sum of variables. A *band* is a range of stocks with one order, and a *phase* is a state of the
primary supplier. A *hospital* is a built-in model of one site.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable, OrderBand
from qrgap.ctmc.numerics.formatting import number, plural
from qrgap.policies.kinds.patterns import (
    EVENT,
    IN_TRANSIT,
    PHASE,
    RARE,
    ActionPatterns,
    Effect,
    Pattern,
    PatternCondition,
    RangeTest,
    Remainder,
    patterns_of,
)

# The variables of a hospital that are about orders in transit, and their names in words.
_ORDER_VARIABLES = {
    r"(primary|secondary)_in_transit": r"the \1 order in transit",
    r"(primary|secondary)_order_age": r"the age of the \1 order",
    r"(primary|secondary)_due_in_1": r"the \1 order due next period",
    r"(primary|secondary)_due_in_(\d+)": r"the \1 order due in \2 periods",
}
_ALL, _ROUNDS_TO_ALL = 1 - 1e-12, 0.9995  # Shares that are 100%, and that would print as that.
_RARELY = 0.005  # A clause that fails less often than this has only "rare exceptions".
_MOST_BANDS = 4  # Of one phase, that are put in words.


def describe_flows(decisions: ActionFlows) -> list[str]:
    """Return clauses that say what a policy does in the states that recur.

    The usual use of each action comes first, then the other patterns, and then the remainders.
    """
    table = decisions.table
    if not table.steps:
        return ["there is no action to take"]
    usual, others, remainders, unused = [], [], [], []
    has_rare_exceptions = False
    for found in patterns_of(decisions):
        wording = _Wording(found, table)
        clauses = [wording.clause(pattern) for pattern in found.patterns]
        usual += clauses[:1]
        others += clauses[1:]
        if not clauses and found.action not in table.impossible:
            unused.append(wording.never())
        if found.remainder is not None and found.remainder.share > RARE:
            remainders.append(wording.remainder(found.remainder))
        elif found.remainder is not None:
            has_rare_exceptions = True
        has_rare_exceptions |= any(0 < each.failing_share < _RARELY for each in found.patterns)
    if not usual:
        return ["take no action (start-up states are left out)"]
    left_out = "start-up states and rare exceptions" if has_rare_exceptions else "start-up states"
    return [*usual, *others, *remainders, *unused, f"otherwise wait ({left_out} are left out)"]


def describe_bands(bands: Iterable[OrderBand], transient_phases: Collection[str]) -> list[str]:
    """Return a clause for each phase that recurs. The bands are sorted by phase and stock."""
    orders = {}
    for phase, group in itertools.groupby(bands, lambda band: band.phase):
        own = list(group)
        words = [describe_band(band) for band in own[:_MOST_BANDS]]
        if len(own) > _MOST_BANDS:
            more = plural(len(own) - _MOST_BANDS, "other order")
            words.append(f"place {more} at stocks up to {own[-1].to_stock}")
        orders[phase] = ", and ".join(words)
    recurring = [phase for phase in orders if phase not in transient_phases]
    if len(recurring) == 1 and transient_phases:
        return [orders[recurring[0]]]
    return [
        f"while {phase}, {orders[phase]}"
        if phase in recurring
        else f"the phase {phase} does not recur, and is left out"
        for phase in orders
    ]


def describe_band(band: OrderBand) -> str:
    """Return the order of one band, without its phase."""
    source = " from the secondary supplier" if band.supplier == "secondary" else ""
    if band.from_stock > 0:
        span = f"from {band.from_stock} to" if band.from_stock < band.to_stock else "at"
        return f"{span} {band.to_stock} order up to {band.up_to}{source}"
    if band.to_stock == band.up_to - 1:
        return f"keep stock at {band.up_to}{source}"
    if band.to_stock < 0:
        return f"wait for a demand at stock 0 and order {band.up_to + 1}{source}"
    if band.to_stock == 0:
        return f"wait until 0 and order {band.up_to}{source}"
    return f"at {band.to_stock} or below order up to {band.up_to}{source}"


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
            f"{action} has an amount of {_span(steps[taken].min(), steps.max())} in "
            f"{plural(int(taken.sum()), 'state')}, where {' and '.join(places)}"
        )
    return [*clauses, "otherwise wait"] if table.acts.any() else clauses or ["no action is taken"]


class _Wording:
    """The words for one action. A hospital orders, a site sends, and a user's action has steps."""

    def __init__(self, found: ActionPatterns, table: ActionTable) -> None:
        self.action, self.changes = found.action, found.changes
        self.extents = found.extents
        self.own_changes = table.changes.get(found.action, {})  # Without sums of variables.
        self.phases = set(np.unique(table.states.get(PHASE, [])).tolist())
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
        return f'"{self.action}" is never taken'

    def clause(self, pattern: Pattern) -> str:
        """Return when the action is taken and how much, with the share of its uses."""
        condition, effect = pattern.condition, pattern.effect
        keeps = self._keeping_test(pattern)
        if keeps is None:
            words = self._effect(effect, pattern.is_exact)
        else:
            words = self._keeping(keeps.measure, keeps.high or 0)
            tests = tuple(test for test in condition.tests if test is not keeps)
            condition = PatternCondition(tests, condition.names)
        uses = self._uses() if self.supplier or self.taker else "its uses"
        remark = f"{_percent(pattern.share)} of {uses}"
        if pattern.failing_share >= _RARELY:
            words += f", {_percent(1 - pattern.failing_share)} of the time"
        return f"{self._condition(condition) or 'always'}, {words} ({remark})"

    def remainder(self, remainder: Remainder) -> str:
        """Return how many uses no pattern covers, where they occur, and how large they are."""
        effect = remainder.effect
        if self.supplier or self.taker:
            size = f"are for {_units(effect.low, effect.high)}"
        else:
            size = f"in each, {self._steps(effect.low, effect.high)}"
        where = self._condition(remainder.condition) or "in various states"
        return f"the other {_percent(remainder.share)} of {self._uses()} occur {where}, and {size}"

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
            if effect.percent_of is not None:
                return f"{self.site} sends {_percents(effect)} of its stock to {self.taker}"
            if effect.level_of is None:
                return f"{self.site} sends {_units(effect.low, effect.high)} to {self.taker}"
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
        if effect.percent_of is not None:
            return f'"{self.action}" lowers {effect.percent_of} by {_percents(effect)}'
        if effect.level_of is None:
            return self._steps(effect.low, effect.high)
        moves = "raises" if self.changes[effect.level_of] > 0 else "lowers"
        return f'"{self.action}" {moves} {effect.level_of} to {amount}'

    def _steps(self, low: int, high: int) -> str:
        """Return in words what `low` to `high` steps of a user's action do to its variable."""
        if len(self.own_changes) != 1:
            times = "once" if high == 1 else f"{_span(low, high)} times"
            return f'"{self.action}" is taken {times}'
        ((variable, change),) = self.own_changes.items()
        amount = _span(low * abs(change), high * abs(change))
        return f'"{self.action}" {"raises" if change > 0 else "lowers"} {variable} by {amount}'

    def _measure(self, measure: str) -> str:
        """Return a measure's name, for a sentence whose subject is the one who orders."""
        if measure == f"{self.site}_stock":
            return "stock"
        return self._subject(measure).removeprefix("the ")

    def _uses(self) -> str:
        """Return what the uses of the action are called, as in "80% of primary orders"."""
        if self.taker:
            return f"transfers from {self.site} to {self.taker}"
        if self.site:
            return f"{self.site}'s {self.supplier} orders"
        return f"{self.supplier} orders" if self.supplier else f'the uses of "{self.action}"'

    def _condition(self, condition: PatternCondition) -> str:
        """Return words such as "while down, where stock is 0", or "" if every state qualifies."""
        parts, idle_or_busy, tests = [], [], []
        for column, names in condition.names.items():
            if column == PHASE:
                if set(names) != self.phases:
                    parts.append(f"while {_either(names)}")
            elif column == EVENT:
                parts.append("after " + _either([f'"{name}"' for name in names]))
            else:
                tests.append(f"{column} is {_either(names)}")
        for measure, low, high in condition.tests:
            supplier = measure.removesuffix(IN_TRANSIT)
            if self.supplier and supplier in SUPPLIERS and (low, high) in ((None, 0), (1, None)):
                idle_or_busy.append(f"{'a' if low else 'no'} {supplier} order")
            else:
                tests.append(f"{self._subject(measure)} is {self._values(measure, low, high)}")
        if idle_or_busy:
            parts.append(f"with {' and '.join(idle_or_busy)} in transit")
        if tests:
            parts.append(f"where {' and '.join(tests)}")
        return ", ".join(parts)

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
        for variable, words in _ORDER_VARIABLES.items():
            if self.supplier and (match := re.fullmatch(variable, measure)):
                return match.expand(words)
        return measure


def _either(names: Collection[str]) -> str:
    return " or ".join(names)


def _span(low: int, high: int) -> str:
    """Return a range in words: "3", "3 or 4", or "3 to 9"."""
    if low == high:
        return f"{low:,}"
    return f"{low:,} {'or' if high == low + 1 else 'to'} {high:,}"


def _units(low: int, high: int) -> str:
    return f"{_span(low, high)} {'unit' if high == 1 else 'units'}"


def _percents(effect: Effect) -> str:
    return f"{effect.low}%" if effect.low == effect.high else f"{effect.low}% to {effect.high}%"


def _percent(share: float) -> str:
    """Return a share to three digits, which is 100% only if all but nothing is left."""
    if share > _ALL:
        return "100%"
    return "over 99.9%" if share > _ROUNDS_TO_ALL else f"{number(100 * share, 3)}%"
