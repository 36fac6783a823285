"""A first box and a first W, from copies of the system in larger units. No bound rests on it.

The coarsest copy is solved first, and each gives the next its size and its W. That also shows,
before any large array exists, whether the system is past the limit on states.

W stands for the relative values of the states. A *box* is the finite set of states that is solved,
and a *row* is a state in which time passes. The *boundary* of a box stands for the states beyond
it. A `RangedBox` has none, and its results hold only within its ranges. A *history* has each
iteration's lower and upper bound in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qrgap.ctmc.description import Coarser, Ranges
from qrgap.ctmc.general.evaluation import evaluate_policy
from qrgap.ctmc.general.fitting import GrowingBox
from qrgap.ctmc.general.ranged_box import RangedBox, use_of
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import Floats, to_floats
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.system import has_draws
from qrgap.ctmc.tables.arrays import Tables
from qrgap.mdp.general.bellman import bellman_update, off_the_boundary
from qrgap.mdp.general.problem import GeneralProblem
from qrgap.mdp.iteration import Outcome, Settings, iterate, policy_iteration
from qrgap.mdp.stopping import StoppingRule

# Plain updates go on while this many steps halve the width, until it is this share of the cost.
_HALVING_STEPS, _NEARLY_OPTIMAL = 8, 1e-4
_SLIGHT_HEADROOM = 1.05  # Of their clock over the busiest rate, which damps a cycle a little.
_ROUNDS = 60  # The most rounds of policy iteration on one copy.
_SIZING = Settings(tolerance=1e-6)  # For the system with no lead times, which only sizes the box.
# A small copy is solved closely, since a decision that is worth little can still need much room.
_ROUGH_TOLERANCE, _CLOSE_TOLERANCE, _FEW_ROWS = 1e-2, 1e-8, 50_000
_TELLING_SIZE = 12  # A smaller copy says too little about the size of the finest one.
_OVERESTIMATE = 3  # A copy needs up to this many more of its own units than the finest one does.


def optimize_on(
    boxes: GrowingBox, settings: Settings, values: Floats | None = None
) -> tuple[Outcome[TabulatedPolicy], Sequence[float]]:
    """Return the optimum and its history, starting from `values` on the present box if given."""
    if isinstance(boxes, RangedBox):
        return _optimize_in_ranges(boxes, settings)
    return _optimize_from(boxes, settings, first_values(boxes) if values is None else values)


def _optimize_in_ranges(
    boxes: RangedBox, settings: Settings
) -> tuple[Outcome[TabulatedPolicy], Sequence[float]]:
    """Size the box by the system with no lead times, and widen it until it holds the optimum."""
    simpler = RangedBox(boxes.family.without_delays())
    while True:
        rough, _ = _optimize_from(simpler, _SIZING, np.zeros(simpler.tables.size))
        if not _widen_for(simpler, rough):
            break
    boxes.change_to(boxes.family.like(simpler.family, rough.gain, _best_stock(simpler, rough)))
    while True:
        stated = boxes.tables.description.stated_ranges
        spans = "" if stated is None else Ranges(stated, {}).spans_text
        settings = settings._replace(scope=spans and f" within ranges that are not final: {spans}")
        alike = simpler.tables.rows_like(boxes.family.state_without_delays(boxes.tables.row_states))
        outcome, history = _optimize_from(boxes, settings, to_floats(rough.values)[alike])
        if not _widen_for(boxes, outcome):
            return outcome, history
        del outcome  # Its tables are large.


def _widen_for(boxes: RangedBox, outcome: Outcome[TabulatedPolicy]) -> bool:
    """Widen the box if its optimum `outcome` shows the need, and return whether it did."""
    use = use_of(outcome.policy, ties=True)
    return boxes.change_to(boxes.family.for_optimum(use, _best_stock(boxes, outcome)))


def _best_stock(boxes: RangedBox, outcome: Outcome[TabulatedPolicy]) -> int:
    return boxes.family.best_stock(outcome.policy.tables.row_states, to_floats(outcome.values))


def _optimize_from(
    boxes: GrowingBox, settings: Settings, values: Floats
) -> tuple[Outcome[TabulatedPolicy], Sequence[float]]:
    """Return the optimum and its history, iterating from `values` on the present box."""
    problem = GeneralProblem(boxes, settings.tolerance, values)
    # The bounds cover every state that counts, so nothing is left to settle once they meet.
    outcome, history = iterate(problem, problem.greedy, problem.values.shape, settings, settling=0)
    return _off_the_boundary(outcome), history


def _off_the_boundary(outcome: Outcome[TabulatedPolicy]) -> Outcome[TabulatedPolicy]:
    """Return the outcome with the policy that its upper bound is for."""
    if outcome.policy.fits:
        return outcome
    tables, values = outcome.policy.tables, outcome.values
    # Joining its classes may have led the greedy policy onto the boundary.
    greedy = bellman_update(tables, values)[0].greedy
    evaluated = (
        evaluate_policy(greedy, ties=True) if greedy.fits else off_the_boundary(tables, values)
    )
    assert evaluated is not None
    return replace(outcome, policy=evaluated.policy, gain=evaluated.cost)


def first_values(boxes: GrowingBox) -> Floats:
    """Size the box, or refuse a system far past the limit, and return a W to start from."""
    levels: list[tuple[GrowingBox, Coarser]] = []
    coarse = boxes
    while (step := coarse.family.coarser()) is not None:
        levels.append((coarse, step))
        coarse = GrowingBox(step.family)
    values = np.zeros(coarse.tables.size)
    if has_draws(coarse.tables.system):
        values = _after_plain_updates(coarse.tables, values)
    while levels:
        tolerance = _CLOSE_TOLERANCE if coarse.tables.size <= _FEW_ROWS else _ROUGH_TOLERANCE
        problem = GeneralProblem(coarse, tolerance, values)
        rule = StoppingRule(tolerance, _ROUNDS, settling=0)
        outcome = policy_iteration(problem, problem.greedy(), rule)
        needed = max(coarse.used_by(outcome.policy), coarse.family.least_size(outcome.gain))
        needed = min(needed, coarse.size)
        if needed >= _TELLING_SIZE:
            scale = np.prod([float(step.factor) for _, step in levels])
            least = (
                needed if scale == 1 else (max(needed, problem.too_small) - _OVERESTIMATE) * scale
            )
            boxes.family.at(int(min(least, UNBOUNDED)))
        small, (coarse, step) = problem.tables, levels.pop()
        if (wanted := int(1.01 * (needed + 1) * step.factor)) > coarse.size:
            coarse.grow(coarse.size, wanted)
        values = _interpolated(small, to_floats(problem.values), step, coarse.tables)
    return values


def _after_plain_updates(tables: Tables, values: Floats) -> Floats:
    """Return W after steps of value iteration, for as long as those narrow its bounds quickly.

    Draws mix a chain fast, and ten such steps cost about as much as one round of policy iteration.
    """
    widths: list[float] = []
    while len(widths) <= _HALVING_STEPS or widths[-1] < widths[-1 - _HALVING_STEPS] / 2:
        check_time()
        update, drifts = bellman_update(tables, values)
        widths.append(update.upper - update.lower)
        if not widths[-1] > _NEARLY_OPTIMAL * update.upper + update.noise:
            break
        values = values + (drifts - drifts[0]) / (_SLIGHT_HEADROOM * tables.busiest or 1.0)
    return values


def _interpolated(small: Tables, values: Floats, step: Coarser, large: Tables) -> Floats:
    """Return W on the rows of `large`, linear in each variable between the states of `small`."""
    box = np.full(small.grid.size, np.nan)
    box[small.actions.cell[small.rows.state]] = values[small.rows.row[small.rows.state]]
    box = box.reshape([len(span) for span in small.grid.ranges.values()])
    for axis, (name, span) in enumerate(small.grid.ranges.items()):
        own = large.grid.ranges[name]
        places = np.clip(step.place(name, np.arange(own.start, own.stop)), span[0], span[-1])
        below, share = np.divmod(places - span[0], 1)
        low = box.take(below.astype(np.intp), axis)
        high = box.take(below.astype(np.intp) + (share > 0), axis)
        share = share.reshape(-1, *[1] * (box.ndim - axis - 1))
        box = low + share * (high - low)
        # Beside a state that does not exist or rest, the other one serves.
        np.copyto(box, np.fmin(low, high), where=np.isnan(box))
    found: Floats = np.nan_to_num(box.ravel()[large.row_cells], nan=float(values.max()))
    return found
