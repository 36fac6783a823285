"""The proved cost of a policy on the states that it reaches, and its long-run averages.

W stands for the relative values of the states, and the *gain* for a closed class's average cost. A
state's *drift* b is its cost rate plus Σ rate · (W(to) − W). For any W, the cost lies between the
least and the largest b. The *noise* is the rounding error of b. W is held in float64, or in *pairs*
of floats (double-doubles). A *root* is the reference state of a closed class.

`Tables` hold a system's arrays. A *row* is a state in which time passes, and `entries` are indices
of transitions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrgap.ctmc.description import Averages, Rounding
from qrgap.ctmc.general.markov import Components, SparseChain, components, drift, roots
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    Flags,
    Floats,
    Indices,
    Numbers,
    added,
    is_pairs,
    storage_error,
    to_floats,
    to_pairs,
)
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, TOLERANCE, Bounds
from qrgap.ctmc.states import BoxStates, StateValues
from qrgap.ctmc.tables.arrays import Tables, spans
from qrgap.ctmc.tables.grid import States

_REFINEMENTS, _SETBACKS = 24, 4  # The most corrections of W, and the most that may fail.
_FINEST = 1e-12  # The finest relative accuracy that one solve is asked for.


def corrected(
    solver: Solver, values: Numbers, gains: Floats, excess: Floats, accuracy: float, keep: bool
) -> tuple[Numbers, Floats]:
    """Return W and the gains after one solve, which takes `excess`, b − gain, as its cost rate.

    Unless `keep` is set, that W may be in the solver's memory, which the next solve reuses.
    """
    change, correction = solver.values(excess, accuracy)
    if not (np.isfinite(correction).all() and np.isfinite(change).all()):
        return values, gains
    # Values far from 0 would waste digits.
    correction -= to_floats(values[solver.roots[:1]])
    if is_pairs(values) or keep:
        return added(values, correction), gains + change
    return np.add(correction, values, out=correction), gains + change


class Valuation:
    """The present W and gain of each closed class, with the bounds that they prove.

    The bounds are taken over the `counted` states. `rounding` is the error in the chain's own rates
    and costs.
    """

    def __init__(
        self, solver: Solver, values: Numbers, gains: Floats, counted: Flags, rounding: Rounding
    ) -> None:
        self.solver, self._counted, self._rounding = solver, counted, rounding
        self._take(values, gains)

    def _take(self, values: Numbers, gains: Floats) -> None:
        """Take this W and these gains, and find the bounds that they prove."""
        chain, group = self.solver.chain, self.solver.group
        self.values, self.gains, self._excess = values, gains, np.empty(len(values))
        found = drift(chain, self._counted, self._rounding, values, gains, group, self._excess)
        self.bounds = Bounds(max(found[0], 0.0), found[1])
        self.noise = found[2] + 2 * EPSILON * float(np.abs(gains).max())

    @property
    def misfit(self) -> float:
        """How far the drift is from its gain, at most."""
        return float(np.abs(self._excess).max())

    def corrected(self, accuracy: float, keep: bool = False) -> tuple[Numbers, Floats]:
        """Return W and the gains after one solve."""
        return corrected(self.solver, self.values, self.gains, self._excess, accuracy, keep)

    def correct(self, accuracy: float) -> None:
        """Improve W and the gains by one solve."""
        self._take(*self.corrected(accuracy, keep=True))

    def refine(self, tolerance: float) -> None:
        """Correct W until the bounds are within `tolerance`, or rounding stops that.

        If float64 cannot get there, W becomes double-double.
        """
        best, least, setbacks = (self.values, self.gains), self.misfit, 0
        for _ in range(_REFINEMENTS):
            misfit, wanted = self.misfit, tolerance * float(self.gains.min()) / 4
            # With several classes the bounds may stay apart, however good W is.
            if self.bounds.within(tolerance) or misfit + self.noise <= wanted / 2:
                return
            # In double-double the noise is the rates' own rounding, which does not hinder a solve.
            floor = EPSILON * float(self.gains.max()) if is_pairs(self.values) else self.noise
            if misfit > 2 * floor:
                self.correct(min(max(wanted / misfit / 100, _FINEST), 1e-3))
            if self.misfit < least:
                best, least = (self.values, self.gains), self.misfit
            if self.misfit < misfit / 2:
                continue
            if not is_pairs(self.values):
                self._take(to_pairs(best[0]), best[1])
                best, least = (self.values, self.gains), self.misfit
                continue
            # In a stiff chain a large correction first adds its own rounding, so one may fail.
            if self.misfit <= 2 * max(self.noise, floor) or (setbacks := setbacks + 1) > _SETBACKS:
                break
            self.solver.go_direct()
        if not self.misfit <= least:
            self._take(*best)


@dataclass(frozen=True, eq=False)
class EvaluatedPolicy:
    """A policy's cost. `chain` and `values` are on `rows`, and `recurrent` marks some of those."""

    policy: TabulatedPolicy
    rows: Indices
    chain: SparseChain
    recurrent: Flags  # The closed class. If several cost the same, the first.
    root: int
    cost: float
    bounds: Bounds
    values: Numbers

    @cached_property
    def distribution(self) -> Floats:
        """The stationary probability of each of `rows`."""
        members = np.flatnonzero(self.recurrent).astype(np.int32)
        chain = self.chain.restricted(members)
        root = np.searchsorted(members, [self.root]).astype(np.int32)
        blocks = blocks_for(self.policy.tables).restricted(self.rows[members])
        solver = Solver(chain, blocks, root, np.zeros(len(members), np.int32))
        # The shares are not proved, but they must at least give the cost that is.
        slack = 1e-7 * self.cost + self.bounds.width
        while not abs((found := solver.distribution()) @ chain.running.real - self.cost) <= slack:
            if self.cost <= negligible(self.policy.tables) and np.isfinite(found).all():
                break
            if not solver.go_direct():
                raise _too_stiff("its distribution to be found", self.bounds)
        shares = np.zeros(len(self.rows))
        shares[members] = found
        return shares

    def by_state(self) -> StateValues:
        """Return the W that proves `bounds`."""
        tables = self.policy.tables
        return StateValues(BoxStates(tables.grid, tables.row_cells[self.rows]), self.values)

    def flows(self) -> tuple[Numbers, Floats]:
        """Return the transitions that occur in the long run, and how often each does."""
        rows = self.policy.tables.rows
        entries, first = spans(rows.first, self.rows[self.recurrent])
        shares = np.repeat(self.distribution[self.recurrent], np.diff(first))
        return entries, shares * rows.rate[entries]

    def averages(self) -> Averages:
        """Return the long-run cost parts, means of the variables, and rates of the actions."""
        policy, tables = self.policy, self.policy.tables
        shares, (entries, flows) = self.distribution, self.flows()
        parts = {name: float(shares @ part[self.rows]) for name, part in tables.cost_parts.items()}
        for name in dict.fromkeys(event.name for event in tables.system.events if event.cost):
            own = tables.event[entries] == tables.event_names.index(name)
            paid = tables.rows.cost[entries[own]]
            parts[f"{name} (event)" if name in parts else name] = float(flows[own] @ paid)
        action_rates, unit_rates = {}, {}
        for name, (n, _, paid) in zip(tables.action_names, policy.actions(entries), strict=True):
            parts[f"{name} (action)" if name in parts else name] = float(flows @ paid)
            units = tables.description.units.get(name, 1)
            action_rates[name], unit_rates[name] = float(flows @ (n > 0)), float(flows @ n) * units
        columns = tables.grid.columns(tables.row_cells[self.rows])
        states = States(tables.grid, tables.row_cells[self.rows])
        columns |= {name: measure(states) for name, measure in tables.description.measures.items()}
        means = {name: float(shares @ c) for name, c in columns.items() if c.dtype.kind != "U"}
        return Averages(parts, means, action_rates, unit_rates)


def class_groups(parts: Components, found: Indices) -> Indices:
    """Return for each state the place of its class's root in `found`, or 0 if it is transient."""
    number = np.zeros(len(parts.closed), np.int32)
    number[parts.of[found]] = np.arange(len(found), dtype=np.int32)
    return number[parts.of]


def costs_nothing(chain: SparseChain, parts: Components) -> bool:
    """Return whether no closed class ever pays anything. Only then is a cost of 0 exact."""
    return not chain.running.real[parts.closed[parts.of]].any()


def evaluate_policy(
    policy: TabulatedPolicy,
    tolerance: float = TOLERANCE / 10,
    ties: bool = False,
    measure: str | None = None,
) -> EvaluatedPolicy:
    """Evaluate a legal policy with bounds within `tolerance`, or as tight as rounding allows.

    With `ties`, it may have several closed classes if they cost the same. With a `measure`, that
    function of the state takes the place of all costs.
    """
    tables, rows = policy.tables, np.flatnonzero(policy.reached).astype(np.int32)
    chain, rounding = policy.chain.restricted(rows), tables.description.rounding
    if measure is not None:
        rates = tables.description.measures[measure](States(tables.grid, tables.row_cells[rows]))
        # A measure is a sum with at most one term for each event.
        chain = chain._replace(running=to_pairs(rates))
        rounding = rounding._replace(cost_rates=(len(tables.system.events) + 4) * EPSILON)
    parts = components(chain.first, chain.to)
    found = roots(chain, parts)
    if len(found) > 1 and not ties:
        raise _several_classes(tables, rows[found])
    solver = Solver(chain, blocks_for(tables).restricted(rows), found, class_groups(parts, found))
    # Only the closed classes weigh in the long run.
    counted, zeros = parts.closed[parts.of], np.zeros(len(rows))
    valuation = Valuation(solver, zeros, zeros[: len(found)], counted, rounding)
    if costs_nothing(chain, parts):
        valuation.correct(1e-12)
        bounds = Bounds(0.0, 0.0)
    else:
        valuation.refine(tolerance)
        bounds = valuation.bounds
    blur = NOISE_FACTOR * (valuation.noise + resolution(tables, valuation.values))
    blur = min(blur, negligible(tables))
    # However wide the bounds are, nothing is amiss if the tables' own rounding explains it.
    if rounding.rates:
        blur = max(blur, 4 * valuation.noise)
    if not (bounds.within(2 * TOLERANCE) or bounds.width <= blur):
        if len(found) > 1:
            extremes = [valuation.gains.argmin(), valuation.gains.argmax()]
            raise _several_classes(tables, rows[found], rows[found[extremes]])
        raise _too_stiff("it to be evaluated", bounds)
    cost, recurrent = bounds.clip(float(valuation.gains[0])), parts.of == parts.of[found[0]]
    return EvaluatedPolicy(
        policy, rows, chain, recurrent, int(found[0]), cost, bounds, valuation.values
    )


def resolution(tables: Tables, values: Numbers) -> float:
    """Return the error in b that comes from storing W in its precision."""
    return storage_error(values) * tables.busiest * float(np.abs(to_floats(values)).max())


def negligible(tables: Tables) -> float:
    """Return a cost rate that is negligible in the system. Rounding may blur only smaller ones."""
    moves, rows = tables.actions, tables.rows
    fixed = moves.fixed.max(initial=0.0, where=moves.fixed < np.inf)
    paid = fixed + moves.unit.sum() + rows.cost.max(initial=0.0)
    return float(TOLERANCE * (rows.cost_rate.max() + tables.busiest * paid))


def _several_classes(tables: Tables, found: Indices, named: Indices | None = None) -> UnfitPolicy:
    """Return the refusal of a policy with the roots `found`. It names two, of `named` if given."""
    one, other = (tables.row_text(row) for row in (found if named is None else named)[:2])
    return UnfitPolicy(
        f"The policy has {len(found):,} closed classes, or sets of states that it never leaves, "
        f"so its cost depends on the start: one holds {one}, and another {other}. "
        "Change an action so that one class leads into the other."
    )


def _too_stiff(task: str, bounds: Bounds) -> ConvergenceError:
    """Return the error for a chain in which rounding prevents `task`."""
    return ConvergenceError(
        f"The policy's chain is too close to having several closed classes for {task}: its cost "
        f"lies between {' and '.join(bounds.outward())}. Remove the actions or rates that hold it "
        "in states which it almost never leaves.",
        bounds.lower,
        bounds.upper,
    )
