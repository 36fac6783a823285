"""What each kind of policy orders, restated from its definition for the simulator.

This reads a policy's own fields, and never the decisions through which `ctmc` prices it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.validation.simulation import order_table as table
from qrgap.validation.simulation.asking import asked_orders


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
        f"policy is {shown(policy)}. The simulator takes a QRPolicy, a ReorderPolicy, a "
        "TablePolicy, a FunctionPolicy or a StatePolicy."
    )


def orders_of(model: Model, policy: object, recurrent: list[int]) -> table.OrderTable:
    """Return the orders of a policy that fits `model`, whose phases in `recurrent` are entered."""
    if isinstance(policy, FunctionPolicy | StatePolicy):
        return asked_orders(model, policy, recurrent)
    rows = [row for row in _rows(model, policy) if row.last >= 0 or model.allow_empty]
    layers = [rows]
    if isinstance(policy, QRPolicy) and policy.top_up:
        layers.append([r._replace(last=r.up_to - 1) for r in rows if r.supplier == "primary"])
    box = table.box_of(len(model.all_phases), max(1, *(row.up_to for row in rows)))
    units = table.no_orders(box, len(layers))
    index = {name: number for number, name in enumerate(model.phase_names)}
    for layer, listed in zip(units, layers, strict=True):
        for row in listed:
            cells = layer[index[row.phase], row.first + 1 : row.last + 2]
            stock = np.arange(row.first, row.first + len(cells))
            cells[:] = 0
            cells[:, table.SUPPLIERS.index(row.supplier)] = np.maximum(row.up_to - stock, 0)
    by_event = [(len(layers) - 1) * (name == "recovery") for name in table.EVENTS]
    return table.packed(box, units, by_event, 0, recurrent)
