"""How long an order with a random lead time takes in a simulation."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation.durations import Law, Times, law_of
from qrgap.validation.simulation.order_table import SUPPLIERS


class Lead(NamedTuple):
    """A supplier's random lead time. With no `law` it is the model's, drawn stage by stage."""

    mean: float  # 0 if there is none.
    law: Law | None


def leads_of(model: Model, given: tuple[Times, Times]) -> list[Lead]:
    """Return each supplier's lead time, with the `given` times in place of the Erlang ones."""
    leads, means = [], (model.primary_lead_time, model.secondary_lead_time)
    for supplier, mean, times in zip(SUPPLIERS, means, given, strict=True):
        if times is not None and not mean:
            remedy = (
                "With backorders every order takes exactly fixed_lead_time, so leave them out."
                if model.backorder_cost is not None
                else "Give one above 0, or leave them out."
            )
            raise InputError(
                f"The {supplier} lead times have nothing to replace, since the model has no "
                f"{supplier}_lead_time. {remedy}"
            )
        law = None if times is None else law_of(f"{supplier}_lead", times, mean)
        leads.append(Lead(mean if law is None else law.mean, law))
    return leads
