"""The rule in words, in a model with lead times, stock-outs, batches or packs."""

from __future__ import annotations

from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.supply import LOST, SERVED


def rule_words(model: Model | None, q1: int, q2: int, r1: int, r2: int, top_up: bool) -> str:
    """Return the rule's steps. With no model, stock-outs are taken to be lost or backordered."""
    leads = (model.primary_lead_time, model.secondary_lead_time) if model else (0, 0)
    form = model.stock_outs if model else None
    measure = "stock" if form in (SERVED, LOST) and not any(leads) else "position"
    idle = [
        f" with no {supplier} order in transit" * bool(lead)
        for supplier, lead in zip(("primary", "secondary"), leads, strict=True)
    ]
    primary = (
        f"while available{idle[0]}, at a {measure} of {r1} or less order from the primary supplier "
        f"up to {q1 + r1}"
    ) + f", and top up to {q1 + r1} on every recovery" * (top_up and q1 > 1)
    if form == SERVED:
        phases = "in any phase" if leads[0] else "while unavailable"
        urgent = (
            f"{phases}, at a stock of 0 or less order from the secondary supplier up to a stock "
            f"of {q2}"
        )
        steps = [urgent, f"then, {primary}"] if leads[0] else [primary, urgent]
    elif form == LOST and r2 < 0:
        steps = [primary, "never order from the secondary supplier"]
    else:
        steps = [
            primary,
            f"while unavailable{idle[1]}, at a {measure} of {r2} or less order from the secondary "
            f"supplier up to {r2 + q2}",
        ]
    if model and model.pack_size > 1:
        cut = ", and cut it to those that fit the capacity" * (model.capacity is not None)
        steps.append(f"round each order up to whole packs of {model.pack_size}{cut}")
    elif model and model.capacity is not None and form == SERVED and leads[0]:
        steps.append("cut a secondary order to what fits the capacity")
    return "; ".join(steps)
