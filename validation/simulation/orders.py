"""What each kind of policy orders, restated from its definition for the simulator.

This reads a policy's own fields, and never the decisions through which `ctmc` prices it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags
from qrgap.ctmc.systems.model import Model
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.reorder import ReorderPolicy
from qrgap.policies.table import TablePolicy

NO_ORDER = -1


class Conduct(NamedTuple):
    """The order in each [phase, stock + 1]. Stock −1 is a demand that finds the shelf empty."""

    up_to: NDArray[np.int32]  # NO_ORDER to wait.
    secondary: Flags
    top_up_to: int  # On a recovery with less stock than this, order up to it. 0 for no top-up.


class _Row(NamedTuple):
    phase: str
    first: int
    last: int
    up_to: int
    supplier: str


def _rows(model: Model, policy: object) -> list[_Row]:
    """Return the policy's orders. Where two overlap, the later one holds."""
    if isinstance(policy, QRPolicy):
        return [
            _Row(phase.name, 0, policy.r1, policy.q1 + policy.r1, "primary")
            if phase.available
            else _Row(phase.name, 0, 0, policy.q2, "secondary")
            for phase in model.all_phases
        ]
    if isinstance(policy, ReorderPolicy):
        rules = sorted(policy.rules, key=lambda rule: -rule.reorder_point)
        return [_Row(r.phase, -1, r.reorder_point, r.up_to, r.supplier) for r in rules]
    if isinstance(policy, TablePolicy):
        return [_Row(o.phase, o.from_stock, o.to_stock, o.up_to, o.supplier) for o in policy.orders]
    raise InputError(
        f"policy is {shown(policy)}. The simulator takes a QRPolicy, a ReorderPolicy or a "
        "TablePolicy."
    )


def conduct_of(model: Model, policy: object) -> Conduct:
    """Return the conduct of a policy that fits `model`."""
    rows = [row for row in _rows(model, policy) if row.last >= 0 or model.allow_empty]
    shape = len(model.all_phases), max(1, *(row.up_to for row in rows)) + 2
    up_to, secondary = np.full(shape, NO_ORDER, np.int32), np.zeros(shape, np.bool_)
    index = {name: number for number, name in enumerate(model.phase_names)}
    for row in rows:
        where = index[row.phase], slice(row.first + 1, row.last + 2)
        up_to[where], secondary[where] = row.up_to, row.supplier == "secondary"
    top_up_to = policy.q1 + policy.r1 if isinstance(policy, QRPolicy) and policy.top_up else 0
    return Conduct(up_to, secondary, top_up_to)
