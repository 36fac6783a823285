"""The paper's (Q1,Q2,R1) rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, Band, Decisions, level_of
from qrgap.ctmc.inputs.checks import truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy, wrong_policy
from qrgap.ctmc.record import BACKORDERED, LOST, SERVED
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model, simple_model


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


@dataclass(frozen=True, repr=False)
class QRPolicy(BindablePolicy):
    """The (Q1,Q2,R1) rule, with R2 where demand can be lost or backordered.

    The *position* is the stock, plus what is in transit, less backorders. With S = Q1 + R1, after
    each event, in this order:

    1. Where demand is always served: at a stock of 0 or less, if the primary supplier is
       unavailable or has a lead time, order up to a stock of Q2 from the secondary supplier.
    2. In an available phase, at a position of R1 or less, order up to S from the primary supplier.
       On a change from an unavailable to an available phase, top up to S from any position.
    3. Where demand can be lost or backordered: in an unavailable phase, at a position of R2 or
       less, order up to R2 + Q2 from the secondary supplier.

    A supplier with an order in transit gets no other. Each order is rounded up to whole packs, and
    then cut to the packs that fit the capacity.

    Parameters
    ----------
    q1 : int
        Q1 ≥ 1, the primary order quantity.
    q2 : int
        Q2 ≥ 1, the secondary order quantity.
    r1 : int
        R1, the primary reorder point. It is 0 or more, except with backorders.
    top_up : bool
        False leaves out the top-up.
    r2 : int
        R2, the secondary reorder point. It is 0 where demand is always served, −1 (never) or
        more with lost sales, and any whole number with backorders.

    Examples
    --------
    >>> import qrgap
    >>> rule = qrgap.QRPolicy(q1=5, q2=20, r1=3)
    >>> rule.up_to, rule.case
    (8, 3)
    """

    q1: int
    q2: int
    r1: int
    top_up: bool = True
    r2: int = 0

    def __post_init__(self) -> None:
        vars(self).update(
            q1=whole("q1", self.q1, 1),
            q2=whole("q2", self.q2, 1),
            r1=whole("r1", self.r1),
            r2=whole("r2", self.r2),
            top_up=truth("top_up", self.top_up),
        )

    @property
    def up_to(self) -> int:
        """S = Q1 + R1."""
        return self.q1 + self.r1

    @property
    def case(self) -> int:
        """The paper's Case: 1 if R2 + Q2 < R1, 3 if R2 + Q2 > S, and otherwise 2."""
        secondary = self.r2 + self.q2
        return 1 if secondary < self.r1 else 2 if secondary <= self.up_to else 3

    def check_fit(self, model: Model) -> None:
        """Refuse a rule that `model` does not allow."""
        form = model.stock_outs
        if self.r1 < 0 and form != BACKORDERED:
            raise InputError(
                f"r1 is {self.r1}. Give 0 or more, or give the model a backorder_cost."
            )
        if self.r2 and form == SERVED:
            raise InputError(
                f"r2 is {self.r2}, but here demand is always served, by an order at stock 0. "
                "Leave r2 out, or give the model a lost_sale_cost or a backorder_cost."
            )
        if self.r2 < -1 and form == LOST:
            raise InputError(f"r2 is {self.r2}. With lost sales give 0 or more, or -1 for never.")
        top = max(self.up_to, self.r2 + self.q2)
        if model.capacity is not None and top > model.capacity:
            raise InputError(
                f"The rule {self} orders up to {top}, above the capacity of {model.capacity}. "
                f"Keep Q1 + R1 and {'Q2' if form == SERVED else 'R2 + Q2'} within the capacity."
            )
        reach = max(self.up_to, self.r2 + self.q2, 0) - min(self.r1, self.r2, 0)
        check_states(level_of(model, reach), len(model.all_phases), f"The rule {self}")

    def chooser_in(self, model: Model) -> Callable[[Any], dict[str, Any]]:
        """Return the rule as a function of the states of `model`."""
        self.check_fit(model)
        pack, served = model.pack_size, model.stock_outs == SERVED

        def order(when: Any, units: Any, position: Any) -> Any:
            packs = -(-units // pack)
            if model.capacity is not None:
                packs = np.minimum(packs, (min(model.capacity, 2**60) - position) // pack)
            return np.where(when, np.maximum(packs, 0) * pack, 0)

        def choose(s: Any) -> dict[str, Any]:
            if served:
                urgent = (s.stock <= 0) & (~s.available | (model.primary_lead_time > 0))
                secondary = order(urgent, self.q2 - s.stock, s.position)
                position = s.position + secondary
            else:
                position = s.position
                low = ~s.available & (s.secondary_in_transit == 0) & (position <= self.r2)
                secondary = order(low, self.r2 + self.q2 - position, position)
            due = (position <= self.r1) | (s.recovered & self.top_up)
            when = s.available & (s.primary_in_transit == 0) & due
            return {"primary": order(when, self.up_to - position, position), "secondary": secondary}

        return choose

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        if not isinstance(system, Model):
            raise wrong_policy(system, "a QRPolicy, for a Model")
        return BoundPolicy(
            self.chooser_in(system),
            self._decisions(system) if system.is_simple else None,
            highest={"stock": max(self.up_to, self.q2 + self.r2)},
            surely_reaches=self._stock_reached(system),
        )

    def _stock_reached(self, model: Model) -> int:
        """Return a stock that the rule is sure to reach or pass, from some start."""
        # A served request that can jump past R1 may be met by the secondary supplier every time.
        jumps = model.stock_outs == SERVED and self.r1 < max(model.demand_sizes)
        orders = any(phase.available and model.demand_in(phase) for phase in model.all_phases)
        if model.stock_outs == BACKORDERED or jumps or not orders:
            return 0
        return self.up_to - model.pack_size + 1

    def decisions(self, model: Model) -> Decisions:
        """Return the rule's choices by stock and phase, in a model that has no other variables."""
        self.check_fit(simple_model(model, "A table by stock and phase"))
        return self._decisions(model)

    def _decisions(self, model: Model) -> Decisions:
        phases, stock_out = model.all_phases, level_of(model, 0)
        up_to, lot = level_of(model, self.up_to), level_of(model, self.q2)
        points = (self.r1, self.up_to - 1) if self.top_up else (self.r1,)
        bands = (
            Band(layer, index, 0, level_of(model, point), up_to, PRIMARY)
            if phase.available
            else Band(layer, index, 0, stock_out, lot, SECONDARY)
            for layer, point in enumerate(points)
            for index, phase in enumerate(phases)
        )
        return Decisions.from_bands(bands, len(points), len(phases))

    def describe(self, model: Model | None = None) -> str:
        """Return the rule in words. Give the `model` if it has lead times, stock-outs or packs."""
        if (self.r2 or self.r1 < 0) if model is None else not model.is_simple:
            return rule_words(model, self.q1, self.q2, self.r1, self.r2, self.top_up)
        primary = f"at {self.r1} or below order up to {self.up_to}"
        if self.q1 == 1:
            primary = f"keep stock at {self.up_to}"
        elif self.top_up:
            primary += f", and top up to {self.up_to} on every recovery"
        return (
            f"while available, {primary}; "
            f"while unavailable, wait until 0 and order {self.q2} from the secondary supplier"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the rule as it is written in a policy file."""
        keys = {"kind": "qr", "q1": self.q1, "q2": self.q2, "r1": self.r1, "top_up": self.top_up}
        return keys | ({"r2": self.r2} if self.r2 else {})

    def __repr__(self) -> str:
        keys = (f"{key}={value}" for key, value in self.to_dict().items() if key != "kind")
        return f"QRPolicy({', '.join(keys)})"

    def __str__(self) -> str:
        r2 = f", {self.r2}" if self.r2 else ""
        return f"({self.q1}, {self.q2}, {self.r1}{r2}){'' if self.top_up else ' without top-up'}"
