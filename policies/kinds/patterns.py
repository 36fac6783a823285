"""Finding the simple rules that a policy follows in the states that recur.

A *pattern* is a condition on the state just after an event, with what one action then does: take a
fixed quantity, or bring some measure of the state to a level. An action's first pattern covers as
many of its uses as possible, counted by how often they occur. If no exact one covers enough, it has
a range. A later pattern is kept only if it covers many uses, or finishes its phases. The uses that
are then left are the *remainder*, which is only summed up.

A *measure* is a variable or a sum of variables. A *row* is a recurring state with the event that
led to it, and its *flow* is how often it is met per unit of time. A *use* is one taking of an
action, and a *phase* is a state of the primary supplier. `pack` is the least amount of an order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionFlows
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers

EVENT, PHASE, POSITION = "event", "phase", "position"
IN_TRANSIT = "_in_transit"  # Ends the name of a variable that is an order under way.
# The rarest states are left out until they come to this share of an action's uses.
RARE = 1e-4
_MOST_ROWS = 20_000  # Patterns are found in the most frequent rows, and then measured in all.
_MOST_PATTERNS = 3  # For one action, and one more for each phase after the second.
_MOST_TIGHTENINGS = 6  # Of a condition, beyond the smallest one that holds its rows.
_MOST_TESTS = 4  # In one condition, apart from the phase.
_MOST_SUMS = 4  # Of pairs of variables, that are tried as measures.
_CANDIDATES = 3  # Of the most frequent quantities, and of the most frequent levels of each measure.
# A first exact pattern must cover this share of the action's uses. So must a later one, unless it
# covers the second share of the uses that are left in its phases.
_LEAST_SHARE, _FINISHING_SHARE = 0.2, 0.95
# A level says more than a fixed quantity, so it wins if it covers at least this share as much.
_LEVEL_ALLOWANCE = 0.9
_TIE = 1e-12  # One pattern covers more than another only by more than this share.


class RangeTest(NamedTuple):
    """A measure is from `low` to `high`, where None is no end."""

    measure: str
    low: int | None
    high: int | None


@dataclass(frozen=True)
class PatternCondition:
    """Tests on numbers, and for each column of names, such as the phase, the names allowed."""

    tests: tuple[RangeTest, ...]
    names: Mapping[str, tuple[str, ...]]


class Effect(NamedTuple):
    """An action takes from `low` to `high` steps.

    With `level_of`, the action brings that measure into this range instead. With `percent_of`, it
    takes away `low` to `high` percent of that measure, to the nearest whole one.
    """

    low: int
    high: int
    level_of: str | None = None
    percent_of: str | None = None


class Pattern(NamedTuple):
    """One rule of one action."""

    condition: PatternCondition
    effect: Effect
    share: float  # Of all uses of the action. A use counts for the first pattern that covers it.
    is_exact: bool  # False if the effect is only a range.
    failing_share: float  # Of the times that the condition is met: those without the effect.
    one_step: bool  # Whether, in the usual case, it takes the least step that there is.


class Remainder(NamedTuple):
    """The uses that no pattern covers. Each meets `condition`, but other states may meet it too."""

    condition: PatternCondition
    effect: Effect  # Always in steps.
    share: float


class ActionPatterns(NamedTuple):
    """The patterns of one action, the most frequent first."""

    action: str
    patterns: list[Pattern]
    remainder: Remainder | None
    changes: Mapping[str, int]  # By measure: what one step adds to it.
    extents: Mapping[str, tuple[int, int]]  # By measure: its least and largest value that recurs.


@dataclass(frozen=True)
class _Rows:
    """Recurring states, with one action's steps in each."""

    flows: Floats
    steps: Integers
    numbers: Mapping[str, Integers]  # By measure: its value just after the event.
    names: Mapping[str, NDArray[np.str_]]
    levels: Mapping[str, Integers]  # By measure that the action moves: its value afterward.

    def part(self, kept: Integers) -> _Rows:
        """Return the rows with the indices `kept`."""
        return _Rows(
            self.flows[kept],
            self.steps[kept],
            {name: column[kept] for name, column in self.numbers.items()},
            {name: column[kept] for name, column in self.names.items()},
            {name: column[kept] for name, column in self.levels.items()},
        )

    def meeting(self, condition: PatternCondition) -> Flags:
        """Return which rows meet `condition`."""
        meets = np.ones(len(self.flows), np.bool_)
        for measure, low, high in condition.tests:
            if low is not None:
                meets &= self.numbers[measure] >= low
            if high is not None:
                meets &= self.numbers[measure] <= high
        for column, allowed in condition.names.items():
            meets &= np.isin(self.names[column], allowed)
        return meets

    def values(self, effect: Effect) -> Integers:
        """Return for each row the number that the range of `effect` is about."""
        if effect.percent_of is not None:
            before = np.maximum(self.numbers[effect.percent_of], 1)
            percents: Integers = np.rint(100 * self.steps / before).astype(np.int64)
            return percents
        return self.steps if effect.level_of is None else self.levels[effect.level_of]

    def having(self, effect: Effect) -> Flags:
        """Return the rows in which the action is taken with `effect`."""
        values = self.values(effect)
        return (self.steps > 0) & (values >= effect.low) & (values <= effect.high)

    def fitted(self, effect: Effect, chosen: Flags) -> Effect:
        """Return `effect` with the range that it has in the `chosen` rows."""
        values = self.values(effect)[chosen]
        return effect._replace(low=int(values.min()), high=int(values.max()))


def patterns_of(decisions: ActionFlows) -> Iterator[ActionPatterns]:
    """Yield the patterns of each action, in the order in which the actions are offered."""
    table = decisions.table
    names = {name: column for name, column in table.states.items() if column.dtype.kind == "U"}
    if table.events is not None:
        names[EVENT] = table.events
    numbers, changes = _measures(decisions)
    after = dict(numbers)
    for action, steps in table.steps.items():
        for measure, change in changes[action].items():
            after[measure] = after[measure] + change * steps
        levels = {measure: after[measure] for measure in changes[action]}
        rows = _Rows(decisions.flows, steps, numbers, names, levels)
        yield _action_patterns(action, rows, changes[action], table.pack or 1)


def _measures(decisions: ActionFlows) -> tuple[dict[str, Integers], dict[str, dict[str, int]]]:
    """Return the variables and their sums by name, and by action what one step adds to each."""
    table = decisions.table
    numbers = {name: column for name, column in table.states.items() if column.dtype.kind == "i"}
    changes = {action: dict(table.changes.get(action, {})) for action in table.steps}
    if decisions.position is None:
        _add_sums(table.followed, numbers, changes)
        return numbers, changes
    # With a lead time of one period the position is the stock before an order, but not after it.
    is_delayed = any(own.keys() - {"stock"} for own in changes.values())
    if is_delayed or not np.array_equal(decisions.position, numbers.get("stock", [])):
        numbers[POSITION] = decisions.position
    # An order in transit is a quantity. A level is for the position, or else for the stock.
    for action, own in changes.items():
        raised = [name for name in numbers if name == POSITION or (name == "stock" and name in own)]
        changes[action] = dict.fromkeys(raised or ["stock"], 1)
    return numbers, changes


def _add_sums(
    followed: Sequence[str], numbers: dict[str, Integers], changes: dict[str, dict[str, int]]
) -> None:
    """Add to `numbers` and `changes` some sums of two `followed` variables, and their total."""
    amounts = [name for name in followed if name in numbers and np.ptp(numbers[name]) > 1]
    moved = [name for name in followed if any(name in own for own in changes.values())]
    pairs = [{one, other} for one in moved for other in amounts if one != other][:_MOST_SUMS]
    total = {*amounts, *(name for name in moved if name not in _switches(numbers))}
    for terms in [*pairs, total]:
        label = " + ".join(name for name in followed if name in terms)
        if len(terms) > 1 and label not in numbers:
            numbers[label] = np.sum([numbers[name] for name in terms], axis=0)
            for own in changes.values():
                if change := sum(own.get(name, 0) for name in terms):
                    own[label] = change


def _switches(numbers: Mapping[str, Integers]) -> set[str]:
    """Return the variables that are sometimes 0, sometimes 1, and never anything else."""
    return {name for name, column in numbers.items() if (column.min(), column.max()) == (0, 1)}


def _frequent_rows(every_row: _Rows, negligible_flow: float) -> _Rows:
    """Return the most frequent rows that act and that wait, leaving out a negligible flow."""
    rarest_first = np.argsort(every_row.flows, kind="stable")
    frequent = rarest_first[np.cumsum(every_row.flows[rarest_first]) > negligible_flow]
    acts = every_row.steps[frequent] > 0
    return every_row.part(np.append(frequent[acts][-_MOST_ROWS:], frequent[~acts][-_MOST_ROWS:]))


def _action_patterns(
    action: str, every_row: _Rows, changes: Mapping[str, int], pack: int
) -> ActionPatterns:
    """Find patterns in the frequent rows, one after another, and measure them in every row."""
    total = every_row.flows[every_row.steps > 0].sum()
    if not total:
        return ActionPatterns(action, [], None, changes, {})
    rows = _frequent_rows(every_row, RARE * total)

    patterns: list[Pattern] = []
    # The uses that no pattern covers yet: among the frequent rows, and among all.
    left, left_everywhere = rows.steps > 0, every_row.steps > 0
    phases = len(np.unique(rows.names[PHASE])) if PHASE in rows.names else 0
    while left.any() and len(patterns) < _MOST_PATTERNS + max(0, phases - 2):
        exact = _best_exact_pattern(rows, left, changes, pack)
        if patterns and not (exact and _is_worth_stating(rows, left, exact[0])):
            break
        condition, effect = exact or _rough_pattern(rows, changes)
        meets, has_effect = every_row.meeting(condition), every_row.having(effect)
        covered = left_everywhere & meets & has_effect
        share = float(every_row.flows[covered].sum() / total)
        failing = float(every_row.flows[meets & ~has_effect].sum() / every_row.flows[meets].sum())
        one_step = _most_frequent(every_row.steps[covered], every_row.flows[covered])[0] == pack
        patterns.append(Pattern(condition, effect, share, exact is not None, failing, one_step))
        left &= ~rows.meeting(condition)
        left_everywhere &= ~covered
    patterns.sort(key=lambda pattern: -pattern.share)
    extents = {name: (int(c.min()), int(c.max())) for name, c in every_row.numbers.items()}
    remainder = _remainder(every_row, left_everywhere) if left_everywhere.any() else None
    return ActionPatterns(action, patterns, remainder, changes, extents)


def _is_worth_stating(rows: _Rows, left: Flags, condition: PatternCondition) -> bool:
    """Return whether a later pattern covers many uses, or nearly all those left in its phases."""
    covered = rows.flows[left & rows.meeting(condition)].sum()
    if covered >= _LEAST_SHARE * rows.flows[rows.steps > 0].sum():
        return True
    in_its_phases = rows.meeting(PatternCondition((), _phases_of(condition)))
    return bool(covered >= _FINISHING_SHARE * rows.flows[left & in_its_phases].sum())


def _phases_of(condition: PatternCondition) -> dict[str, tuple[str, ...]]:
    """Return the part of the names of `condition` that is about the phase."""
    return {column: names for column, names in condition.names.items() if column == PHASE}


def _remainder(rows: _Rows, left: Flags) -> Remainder:
    """Sum up the uses that are `left`: their phases, their most telling range, and their sizes."""
    enclosing = _enclosing(rows, left)
    phases = _phases_of(enclosing)

    def flow_within(tests: tuple[RangeTest, ...]) -> float:
        return float(rows.flows[rows.meeting(PatternCondition(tests, phases))].sum())

    # The first of equals is taken, and so a test that rules out nothing is left out.
    tests = min([(), *((test,) for test in enclosing.tests)], key=flow_within)
    share = float(rows.flows[left].sum() / rows.flows[rows.steps > 0].sum())
    return Remainder(PatternCondition(tests, phases), rows.fitted(Effect(0, 0), left), share)


def _most_frequent(values: Integers, flows: Floats, width: int = 1) -> list[int]:
    """Return where the windows of `width` values start that have the most flow."""
    distinct, index = np.unique(values, return_inverse=True)
    totals = np.append(0.0, np.cumsum(np.bincount(index, flows)))
    in_window = totals[np.searchsorted(distinct, distinct + width)] - totals[:-1]
    starts: list[int] = distinct[np.argsort(-in_window, kind="stable")[:_CANDIDATES]].tolist()
    return starts


def _best_exact_pattern(
    rows: _Rows, left: Flags, changes: Mapping[str, int], pack: int
) -> tuple[PatternCondition, Effect] | None:
    """Return the exact pattern that covers most of the flow that is `left`, if it covers enough."""
    effects = [Effect(n, n) for n in _most_frequent(rows.steps[left], rows.flows[left])]
    for measure, change in changes.items():
        # Steps of several units end anywhere in a window as wide as one step.
        width = abs(change) * pack
        starts = _most_frequent(rows.levels[measure][left], rows.flows[left], width)
        effects += [Effect(start, start + width - 1, level_of=measure) for start in starts]
    best, best_score = None, _LEAST_SHARE * rows.flows[left].sum()
    for effect in effects:
        has_effect = rows.having(effect)
        if rows.flows[left & has_effect].sum() < _LEVEL_ALLOWANCE * best_score:
            continue
        condition = _narrowest_condition(rows, left & has_effect, ~has_effect, exact=True)
        condition = _simplified(rows, condition, ~has_effect, effect.level_of)
        meets = rows.meeting(condition)
        if (meets & ~has_effect).any() or len(condition.tests) > _MOST_TESTS:
            continue
        covered = left & meets
        score = rows.flows[covered].sum()
        steps = rows.steps[covered]
        # One step at a time is how a level is kept, unless that step is all that there is.
        keeps_a_level = steps.max() == pack < effect.low
        if effect.level_of is not None and (steps.min() < steps.max() or keeps_a_level):
            score /= _LEVEL_ALLOWANCE
        if score > best_score * (1 + _TIE):  # A tie goes to the earlier effect.
            best, best_score = (condition, rows.fitted(effect, covered)), score
    return best


def _rough_pattern(rows: _Rows, changes: Mapping[str, int]) -> tuple[PatternCondition, Effect]:
    """Return where most uses of the action lie, and the effect whose range there is narrowest."""
    waits = rows.steps == 0
    condition = _narrowest_condition(rows, ~waits, waits, exact=False)
    covered = ~waits & rows.meeting(condition)
    effects = [Effect(0, 0), *(Effect(0, 0, level_of=measure) for measure in changes)]
    for measure, change in changes.items():
        if change == -1 and (rows.numbers[measure][covered] > 0).all():
            effects.append(Effect(0, 0, percent_of=measure))

    def width_in_steps(effect: Effect) -> float:
        if effect.percent_of is None:
            return effect.high - effect.low
        mean = np.average(rows.numbers[effect.percent_of][covered], weights=rows.flows[covered])
        return float((effect.high - effect.low + 1) / 100 * mean)

    effect = min((rows.fitted(each, covered) for each in effects), key=width_in_steps)
    return _simplified(rows, condition, waits, effect.level_of), effect


def _enclosing(rows: _Rows, chosen: Flags) -> PatternCondition:
    """Return the tightest condition that all the `chosen` rows meet."""
    tests = (
        RangeTest(measure, int(column[chosen].min()), int(column[chosen].max()))
        for measure, column in rows.numbers.items()
    )
    names = {name: tuple(np.unique(column[chosen]).tolist()) for name, column in rows.names.items()}
    return PatternCondition(tuple(tests), names)


def _narrowest_condition(
    rows: _Rows, wanted: Flags, unwanted: Flags, exact: bool
) -> PatternCondition:
    """Return a condition that keeps much of the flow of `wanted` rows, and little of `unwanted`.

    If it is to be `exact`, it is tightened until no unwanted row is left, as far as that can be
    done. Otherwise it is tightened only while that sheds more unwanted flow than wanted.
    """
    for _ in range(_MOST_TIGHTENINGS):
        inside = rows.meeting(_enclosing(rows, wanted))
        if not (inside & unwanted).any():
            break
        good = np.where(wanted, rows.flows, 0.0)[inside]
        bad = np.where(unwanted, rows.flows, 0.0)[inside]
        best_score, best_kept = 0.0, None
        for column in (*rows.numbers.values(), *rows.names.values()):
            score, kept = _best_cut(column[inside], good, bad, exact)
            if score > best_score:
                best_score, best_kept = score, kept
        if best_kept is None:
            break
        wanted = wanted.copy()
        wanted[inside] &= best_kept
    return _enclosing(rows, wanted)


def _best_cut(
    column: NDArray[np.generic], good: Floats, bad: Floats, exact: bool
) -> tuple[float, Flags]:
    """Return the gain of the best way to keep the low or the high values, and the rows it keeps.

    `good` and `bad` are each row's wanted and unwanted flow. `exact` is as in
    `_narrowest_condition`.
    """
    _, index = np.unique(column, return_inverse=True)
    good_flows, bad_flows = np.bincount(index, good), np.bincount(index, bad)
    order = np.arange(len(good_flows))
    if column.dtype.kind == "U":  # Names have no order, so the most wanted are put first.
        order = np.argsort(-good_flows / np.maximum(good_flows + bad_flows, math.ulp(0.0)))
    best_score, best_values = 0.0, order
    for direction in (order, order[::-1]):
        kept_good, kept_bad = np.cumsum(good_flows[direction]), np.cumsum(bad_flows[direction])
        with np.errstate(all="ignore"):
            if exact:  # The gain of Quinlan's FOIL: the flow kept, times the rise in log precision.
                impurity = np.log1p(kept_bad / kept_good)
                scores = np.nan_to_num(kept_good * (impurity[-1] - impurity))
            else:
                scores = (kept_bad[-1] - kept_bad) - (kept_good[-1] - kept_good)
        scores[kept_good == 0] = 0.0
        if scores.max() > best_score:
            best_score, best_values = float(scores.max()), direction[: scores.argmax() + 1]
    return best_score, np.isin(index, best_values)


def _simplified(
    rows: _Rows, tight: PatternCondition, unwanted: Flags, level_of: str | None
) -> PatternCondition:
    """Return a condition without the parts that keep out no `unwanted` row. The phase stays.

    Where either of two tests would do, the one that reads more like a reorder point stays.
    """
    allowed = np.count_nonzero(rows.meeting(tight) & unwanted)
    names, tests = dict(tight.names), {test.measure: test for test in tight.tests}

    def suffices(names: Mapping[str, tuple[str, ...]], tests: Mapping[str, RangeTest]) -> bool:
        """Return whether these parts let in no more unwanted rows than `tight` does."""
        looser = PatternCondition(tuple(tests.values()), names)
        return bool(np.count_nonzero(rows.meeting(looser) & unwanted) == allowed)

    def rank(test: RangeTest) -> tuple[bool, bool, bool, int, bool]:
        """Return a key that is higher for a test that reads more like a reorder point."""
        terms = test.measure.count(" + ") + (2 if test.measure == POSITION else 1)
        is_moved = test.measure in rows.levels
        is_order = test.measure.endswith(IN_TRANSIT)  # That says more than the order's age does.
        return test.measure == level_of, terms == 1, is_moved, terms, is_order

    for column in reversed(list(names)):
        fewer = {name: values for name, values in names.items() if name != column}
        if column != PHASE and suffices(fewer, tests):
            names = fewer
    least_telling_first = [test.measure for test in sorted(tight.tests, key=rank)]
    for measure in least_telling_first[-1:]:
        no_lower_ends = {name: test._replace(low=None) for name, test in tests.items()}
        if suffices(names, no_lower_ends):
            tests[measure] = no_lower_ends[measure]
    for measure in least_telling_first:
        # That a measure which is mostly 0 is not, as with an order in transit, explains a pattern.
        is_mostly_zero = rows.flows[rows.numbers[measure] == 0].sum() > rows.flows.sum() / 2
        explains = is_mostly_zero and (tests[measure].low or 0) > 0
        fewer_tests = {name: test for name, test in tests.items() if name != measure}
        if not explains and suffices(names, fewer_tests):
            tests = fewer_tests
    for measure in list(tests):
        _, low, high = tests[measure]
        # Try "any at all", then "at most", then "at least".
        for ends in ((1, None), (None, high), (low, None)):
            trial = tests | {measure: RangeTest(measure, *ends)}
            if (ends[0] is None or ends[0] <= (low or 0)) and suffices(names, trial):
                tests = trial
                break
    return PatternCondition(tuple(tests.values()), names)
