"""A plan's mistakes: where it differs from the greedy plan of the optimal W, and at what cost."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qrgap.ctmc import mistakes
from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.general.pricing import Priced
from qrgap.ctmc.mistakes import Mistake
from qrgap.ctmc.numerics.arithmetic import Integers, Numbers, difference

_WRONG = len(mistakes.KINDS)


def mistakes_of(priced: Priced, best: Plan, values: Numbers) -> Iterator[Mistake]:
    """Yield the mistakes by event, action and kind, and by phase in a system that has phases."""
    plan, tables = priced.plan, priced.plan.tables
    entries, flows = priced.flows()
    differs = (plan.steps[plan.choice[entries]] != best.steps[best.choice[entries]]).any(axis=1)
    if not len(entries := entries[differs]):
        return
    flows = flows[differs]
    regret = difference(values[plan.chain.to[entries]], values[best.chain.to[entries]])
    for (_, _, ours), (_, _, theirs) in zip(
        plan.actions(entries), best.actions(entries), strict=True
    ):
        regret += ours - theirs
    action, kind = _classify(plan.steps[plan.choice[entries]], best.steps[best.choice[entries]])
    grid, cells = tables.grid, tables.moves.cell[tables.rows.point[entries]]
    phases = grid.description.labels.get("phase")
    phase = grid.positions("phase", cells) if phases else 0 * cells
    keys = np.column_stack([phase, tables.event[entries], action, kind])
    groups, member = np.unique(keys, axis=0, return_inverse=True)
    by_supplier = set(tables.action_names) == set(SUPPLIERS) and phases
    kinds = *mistakes.KINDS, mistakes.WRONG_SUPPLIER if by_supplier else mistakes.WRONG_ACTION
    for number, (in_phase, event, taken, which) in enumerate(groups.tolist()):
        own, name = member.ravel() == number, tables.event_names[event]
        columns = {k: c for k, c in grid.columns(cells[own]).items() if c.dtype.kind != "U"}
        yield Mistake(
            phases[in_phase] if phases else None,
            kinds[which],
            bool(phases) and name == "recovery",
            float(flows[own].sum()),
            float(flows[own] @ regret[own]),
            tables.action_names[taken],
            name,
            {key: (int(column.min()), int(column.max())) for key, column in columns.items()},
        )


def _classify(ours: Numbers, theirs: Numbers) -> tuple[Integers, Integers]:
    """Return the action and the kind of each difference. The first action that differs decides."""
    missed, extra = (ours == 0) & (theirs > 0), (ours > 0) & (theirs == 0)
    swapped = missed.any(axis=1) & extra.any(axis=1)
    action = np.where(swapped, extra.argmax(axis=1), (ours != theirs).argmax(axis=1))
    at = np.arange(len(action)), action
    kind = np.select([swapped, missed[at], extra[at], ours[at] < theirs[at]], [_WRONG, 0, 1, 2], 3)
    return action, kind
