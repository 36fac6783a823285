"""Simple rules in a policy's table: thresholds, fixed quantities and order-up-to levels.

A *clause* is a condition on the state just after an event, and what one action then does. It is
kept only if it is true of every row that meets the condition. An action is *simple* if a few
clauses cover every row in which it is taken.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.numerics.arithmetic import Flags, Integers

_MOST_CLAUSES = 5  # For one action.
_MOST_SPLITS = 2  # In depth.
_MOST_SUMS = 4

# Lists of pairs, since a user's name may equal the label of a sum.
Measures = list[tuple[str, NDArray[Any]]]


def steps_words(least: int, most: int) -> str:
    """Return how many steps an action takes, such as "1 to 3 steps"."""
    return f"{least:,}" + f" to {most:,}" * (most > least) + " step" + "s" * (most > 1)


def extent(name: str, column: NDArray[Any]) -> tuple[str, int]:
    """Return a condition that all of `column` meets, and how many values meet it."""
    if column.dtype.kind == "U":
        values = np.unique(column)
        return f"{name} is " + " or ".join(f'"{value}"' for value in values), len(values)
    low, high = int(column.min()), int(column.max())
    return f"{name} = {low:,}" if low == high else f"{low:,} ≤ {name} ≤ {high:,}", high - low + 1


def _condition(measures: Measures, rows: Flags) -> str | None:
    """Return the opening of a clause that holds in `rows` and in no other, if there is one."""
    tests: dict[tuple[int, str], Flags] = {}
    for number, (_, column) in enumerate(measures):
        own = column[rows]
        if column.dtype.kind == "U":
            tests[number, "in"] = np.isin(column, np.unique(own))
        else:
            tests[number, "≥"], tests[number, "≤"] = column >= own.min(), column <= own.max()

    def is_exact(keys: list[tuple[int, str]]) -> bool:
        met = np.ones(len(rows), bool)
        for key in keys:
            met &= tests[key]
        return bool(np.count_nonzero(met) == np.count_nonzero(rows))

    if not is_exact(needed := list(tests)):
        return None
    for key in tests:  # Earlier measures are dropped first.
        if is_exact(fewer := [other for other in needed if other != key]):
            needed = fewer
    words = []
    for number, (name, column) in enumerate(measures):
        if signs := [sign for measure, sign in needed if measure == number]:
            words.append(_test_words(name, column[rows], signs))
    return f"where {' and '.join(words)}" if words else "in every state"


def _test_words(name: str, own: NDArray[Any], signs: list[str]) -> str:
    words, values = extent(name, own)
    if values == 1 or signs not in (["≥"], ["≤"]):
        return words
    return f"{name} ≥ {own.min():,}" if signs == ["≥"] else f"{name} ≤ {own.max():,}"


@dataclass(frozen=True)
class _Action:
    """One action's column, and what its clauses may speak of."""

    name: str
    n: Integers
    measures: Measures
    levels: list[tuple[str, int, Integers]]  # What it moves, by how much a step, and to where.

    def effect(self, rows: Flags) -> str | None:
        """Return what the action does in all of `rows`, if that is one thing."""
        least, most = int(self.n[rows].min()), int(self.n[rows].max())
        for name, change, after in self.levels:
            low, high = int(after[rows].min()), int(after[rows].max())
            # Steps of several units end anywhere in a window of one step's width.
            if low == high or (high - low < abs(change) and least < most):
                level = f"{low:,}" if low == high else f"between {low:,} and {high:,}"
                if least < most or np.count_nonzero(rows) == 1 or len(self.levels) == 1:
                    return f"{self.name} {'raises' if change > 0 else 'lowers'} {name} to {level}"
        return f"{self.name} takes {steps_words(least, most)}" if least == most else None

    def clauses(self, rows: Flags, splits: int = _MOST_SPLITS) -> list[str] | None:
        """Return few clauses that cover exactly `rows`, or None."""
        if (effect := self.effect(rows)) and (condition := _condition(self.measures, rows)):
            return [f"{condition}, {effect}"]
        if not splits:
            return None
        columns = [*(c for _, c in self.measures), *(after for *_, after in self.levels), self.n]
        found = (self._split(rows, column, splits - 1) for column in columns)
        return min(filter(None, found), key=len, default=None)

    def _split(self, rows: Flags, column: NDArray[Any], splits: int) -> list[str] | None:
        values: list[Any] = []
        left = column[rows]
        while len(left) and len(values) <= _MOST_CLAUSES:  # Quicker than sorting a long column.
            values.append(left[0])
            left = left[left != left[0]]
        if not 1 < len(values) <= _MOST_CLAUSES:
            return None
        clauses: list[str] = []
        for value in sorted(values):
            own = self.clauses(rows & (column == value), splits)
            if own is None or len(clauses := clauses + own) > _MOST_CLAUSES:
                return None
        return clauses


def _readings(choices: ActionTable, name: str, after: dict[str, Integers]) -> Iterator[_Action]:
    """Yield the action by single variables, and then with a sum, such as stock and its orders."""
    n, changes = choices.steps[name], choices.changes.get(name, {})
    measures: Measures = [] if choices.events is None else [("the event", choices.events)]
    measures += choices.states.items()
    levels = [(key, change, after[key]) for key, change in changes.items()]
    yield _Action(name, n, measures, levels)
    others = [key for key in after if key not in changes and np.ptp(after[key]) > 1]
    for moved, other in [(moved, other) for moved in changes for other in others][:_MOST_SUMS]:
        label = " + ".join(key for key in after if key in (moved, other))
        total = label, choices.states[moved] + choices.states[other]
        level = label, changes[moved], after[moved] + after[other]
        yield _Action(name, n, [total, *measures], [*levels, level])


def clauses_of(choices: ActionTable) -> list[str]:
    """Return the table in words, action by action, in the order in which they are taken."""
    after = {key: column for key, column in choices.states.items() if key in choices.followed}
    parts, simple = [], True
    for name, n in choices.steps.items():
        for key, change in choices.changes.get(name, {}).items():
            after[key] = after[key] + change * n
        if not (taken := n > 0).any():
            parts.append(f"{name} is never taken")
            continue
        readings = _readings(choices, name, after)
        if found := min(filter(None, (r.clauses(taken) for r in readings)), key=len, default=None):
            parts += found
            continue
        simple, size = False, steps_words(int(n[taken].min()), int(n[taken].max()))
        place = _condition(next(_readings(choices, name, after)).measures, taken)
        place = place or f"in {np.count_nonzero(taken):,} of the table's {len(n):,} rows"
        parts.append(f"{place}, {name} takes {size}, by no simple rule (see plot_policy)")
    if not parts:
        return ["there is no action to take"]
    if any(n.any() for n in choices.steps.values()):
        if simple and not all(n.all() for n in choices.steps.values() if n.any()):
            parts.append("nothing else is done")
        if not choices.everywhere:
            parts.append("this covers only the states that the table lists")
    return parts


def listed_clauses(choices: ActionTable) -> list[str]:
    """Return where each action is taken, in words that are true of unlisted states too."""
    columns = [] if choices.events is None else [("the event", choices.events)]
    measures: list[tuple[str, NDArray[Any]]] = [*columns, *choices.states.items()]
    clauses = []
    for action, n in choices.steps.items():
        if not (count := int(np.count_nonzero(taken := n > 0))):
            clauses.append(f"{action} is never taken")
            continue
        tests, sizes = zip(*(extent(k, column[taken]) for k, column in measures), strict=True)
        share = f"in {count:,} of the states " * (count < math.prod(sizes))
        steps = steps_words(int(n[taken].min()), int(n.max()))
        clauses.append(f"{share}where {' and '.join(tests)}, {action} takes {steps}")
    acts = any(n.any() for n in choices.steps.values())
    return [*clauses, "nothing else is done"] if acts else clauses or ["no action is taken"]
