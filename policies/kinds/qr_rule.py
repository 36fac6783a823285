"""The paper's (Q1,Q2,R1) rule.

A system's *terms* are all that the rule needs to know of it. A *phase* is a state of the primary
supplier, and a *recovery* is a change from an unavailable phase to an available one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT, Decisions, level_of, order_to
from qrgap.ctmc.inputs.checks import truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import UNBOUNDED, check_states
from qrgap.ctmc.numerics.arithmetic import Flags, Integers
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy, RuleLevels, wrong_policy
from qrgap.ctmc.record import BACKORDERED, LOST, SERVED, QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, find_qr_terms, qr_terms_of
from qrgap.ctmc.systems.model import Model, simple_model
from qrgap.ctmc.tables.grid import Points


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

    def check_fit(self, model: AnySystem) -> None:
        """Refuse a rule that `model` does not allow."""
        terms = qr_terms_of(model)
        stock_outs = terms.stock_outs
        if self.r1 < 0 and stock_outs != BACKORDERED:
            raise InputError(
                f"r1 is {self.r1}. Give 0 or more, or give the model a backorder_cost."
            )
        if not terms.has_secondary and (self.q2, self.r2) != (1, 0):
            _as_applied(self, terms).check_fit(model)
            return
        if self.r2 and stock_outs == SERVED:
            raise needless_r2(str(self.r2))
        if self.r2 < -1 and stock_outs == LOST:
            raise InputError(f"r2 is {self.r2}. With lost sales give 0 or more, or -1 for never.")
        top = highest_level(self)
        if terms.capacity is not None and top > terms.capacity:
            secondary_level = "Q2" if stock_outs == SERVED else "R2 + Q2"
            raise InputError(
                f"The rule {self} orders up to {top}, above the capacity of {terms.capacity}. "
                f"Keep Q1 + R1 and {secondary_level} within the capacity."
            )
        levels = max(top, 0) - min(self.r1, self.r2, 0)
        check_states(level_of(terms, levels), terms.phase_count, f"The rule {self}")

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        """Return the rule as a function of the system's states, with the stocks that it spans."""
        terms = find_qr_terms(system)
        if terms is None:
            raise wrong_policy(system, "a QRPolicy, for a Model")
        self.check_fit(system)
        rule = _as_applied(self, terms)
        return BoundPolicy(
            lambda points: _orders(self, terms, points),
            partial(fitting_decisions, self),
            highest={"stock": highest_level(rule)},
            lowest={"stock": min(rule.r1, rule.r2)},
            surely_reaches=_stock_surely_reached(self, terms),
            rule=RuleLevels(rule.up_to, rule.r1, rule.r2 + rule.q2, rule.r2, rule.top_up),
        )

    def decisions(self, model: Model) -> Decisions:
        """Return the rule's choices by stock and phase, in a model that has no other variables."""
        self.check_fit(simple_model(model, "A table by stock and phase"))
        return fitting_decisions(self, model)

    def describe(self, model: AnySystem | None = None) -> str:
        """Return the rule in words. Give the `model` if it has lead times, stock-outs or packs."""
        if model is not None:
            return "; ".join(_steps_in_words(self, qr_terms_of(model)))
        if self.r2 or self.r1 < 0:  # Only stock-outs allow these.
            return f"{_primary_step(self, 'position')}; {_secondary_step(self, 'position')}"
        return "; ".join(_paper_steps(self))

    def to_dict(self) -> dict[str, object]:
        """Return the rule as it is written in a policy file."""
        keys = {"kind": "qr", "q1": self.q1, "q2": self.q2, "r1": self.r1, "top_up": self.top_up}
        return keys | ({"r2": self.r2} if self.r2 else {})

    def __repr__(self) -> str:
        keys = (f"{key}={value}" for key, value in self.to_dict().items() if key != "kind")
        return f"QRPolicy({', '.join(keys)})"

    def __str__(self) -> str:
        r2 = f", {self.r2}" if self.r2 else ""
        return f"({self.q1}, {self.q2}, {self.r1}{r2}){'' if self.top_up else ' without top-up'}"


def fitting_decisions(rule: QRPolicy, model: Model) -> Decisions:
    """Do the work of `QRPolicy.decisions`, for a rule that is known to fit `model`."""
    primary = order_to(level_of(model, rule.up_to), PRIMARY)
    secondary = order_to(level_of(model, rule.q2), SECONDARY)
    # By layer and phase: the first level at which the rule waits, and its order below that. After a
    # recovery, the top-up orders from any stock below S.
    waits_from = (rule.r1 + 1, rule.up_to) if rule.top_up else (rule.r1 + 1,)
    orders = [
        (level_of(model, stock), primary) if phase.available else (level_of(model, 1), secondary)
        for stock in waits_from
        for phase in model.all_phases
    ]
    starts = sorted({0, *[end for end, _ in orders]})
    choices = [order if start < end else WAIT for start in starts for end, order in orders]
    shape = len(starts), len(waits_from), len(model.all_phases)
    return Decisions(np.array(starts, np.int64), np.array(choices, np.int64).reshape(shape))


def highest_level(rule: QRPolicy) -> int:
    """Return the higher of the two levels that `rule` orders up to."""
    return max(rule.up_to, rule.r2 + rule.q2)


def needless_r2(given: str) -> InputError:
    """Return the refusal of an R2, `given` as text, in a model that has no stock-outs."""
    return InputError(
        f"r2 is {given}, but here demand is always served, by an order at stock 0. "
        "Leave r2 out, or give the model a lost_sale_cost or a backorder_cost."
    )


def rule_text(rule: QRPolicy, terms: QRTerms | None) -> str:
    """Return the rule's numbers. Where there is no secondary supplier, those are Q1 and R1."""
    if terms is None or terms.has_secondary:
        return str(rule)
    return f"({rule.q1}, {rule.r1}){'' if rule.top_up else ' without top-up'}"


def named_rule(rule: QRPolicy, terms: QRTerms | None) -> str:
    """Return the rule with the names of its numbers, as in "(Q1, Q2, R1) = (1, 317, 270)"."""
    names = "Q1, Q2, R1, R2" if rule.r2 else "Q1, Q2, R1"
    if terms is not None and not terms.has_secondary:
        names = "Q1, R1"
    return f"({names}) = {rule_text(rule, terms)}"


def _as_applied(rule: QRPolicy, terms: QRTerms) -> QRPolicy:
    """Return `rule`, with the least Q2 and R2 if there is no secondary supplier to order from."""
    return rule if terms.has_secondary else replace(rule, q2=1, r2=0)


def _orders(rule: QRPolicy, terms: QRTerms, s: Points) -> dict[str, Integers]:
    """Return the units that `rule` orders from each supplier in the states `s`."""

    def is_free(supplier: str) -> Flags | bool:
        """Return where `supplier` would take an order."""
        if not terms.one_order_in_transit:
            return True
        free: Flags = s[f"{supplier}_in_transit"] == 0
        return free

    position = s.position
    if not terms.has_secondary:
        secondary = np.zeros_like(position)
    elif terms.stock_outs == SERVED:
        is_urgent = (s.stock <= 0) & (~s.available | (terms.primary_lead_time > 0))
        secondary = np.where(is_urgent, _in_packs(terms, rule.q2 - s.stock, position), 0)
        position = position + secondary
    else:
        is_low = ~s.available & is_free("secondary") & (position <= rule.r2)
        secondary = np.where(is_low, _in_packs(terms, rule.r2 + rule.q2 - position, position), 0)
    is_due = (position <= rule.r1) | (s.recovered & rule.top_up)
    orders_primary = s.available & is_free("primary") & is_due
    primary = np.where(orders_primary, _in_packs(terms, rule.up_to - position, position), 0)
    return {"primary": primary, "secondary": secondary}


def _in_packs(terms: QRTerms, units: Integers, position: Integers) -> Integers:
    """Return `units` rounded up to whole packs, and then cut to the packs that fit the capacity."""
    packs = -(-units // terms.pack_size)
    if terms.capacity is not None:
        room = min(terms.capacity, UNBOUNDED) - position
        packs = np.minimum(packs, room // terms.pack_size)
    return np.maximum(packs, 0) * terms.pack_size


def _stock_surely_reached(rule: QRPolicy, terms: QRTerms) -> int:
    """Return a stock that `rule` is sure to reach or pass, from some start."""
    # A served request that can jump past R1 may be met by the secondary supplier every time.
    jumps = terms.stock_outs == SERVED and rule.r1 < max(terms.demand_sizes)
    if terms.stock_outs == BACKORDERED or jumps or not terms.has_demand_while_available:
        return 0
    return rule.up_to - terms.pack_size + 1


def _steps_in_words(rule: QRPolicy, terms: QRTerms) -> list[str]:
    """Return the steps of `rule` in a system with these `terms`."""
    if terms.moves_as_in_the_paper and terms.can_fail:
        return _paper_steps(rule)

    is_served = terms.stock_outs == SERVED
    is_stock = terms.stock_outs != BACKORDERED and not terms.longer_lead_time
    measure = "stock" if is_stock else "position"
    waits = terms.one_order_in_transit
    primary = _primary_step(rule, measure, waits and terms.primary_lead_time > 0, terms.can_fail)
    urgent = f"at a stock of 0 or less order from the secondary supplier up to a stock of {rule.q2}"
    if is_served and terms.primary_lead_time:
        steps = [f"in any phase, {urgent}", f"then, {primary}"]
    elif not (terms.has_secondary and terms.can_fail):
        steps = [primary]
    elif is_served:
        steps = [primary, f"while unavailable, {urgent}"]
    elif terms.stock_outs == LOST and rule.r2 < 0:
        steps = [primary, "never order from the secondary supplier"]
    else:
        steps = [primary, _secondary_step(rule, measure, waits and terms.secondary_lead_time > 0)]

    has_capacity = terms.capacity is not None
    if terms.pack_size > 1:
        cut = ", and cut it to those that fit the capacity" if has_capacity else ""
        steps.append(f"round each order up to whole packs of {terms.pack_size}{cut}")
    elif has_capacity and is_served and terms.primary_lead_time:
        steps.append("cut a secondary order to what fits the capacity")
    return steps


def _paper_steps(rule: QRPolicy) -> list[str]:
    """Return the steps of `rule` where orders arrive at once and single demands are served."""
    primary = f"at {rule.r1} or below order up to {rule.up_to}"
    if rule.q1 == 1:
        primary = f"keep stock at {rule.up_to}"
    elif rule.top_up:
        primary += f", and top up to {rule.up_to} on every recovery"
    return [
        f"while available, {primary}",
        f"while unavailable, wait until 0 and order {rule.q2} from the secondary supplier",
    ]


def _primary_step(
    rule: QRPolicy, measure: str, waits_for_delivery: bool = False, can_fail: bool = True
) -> str:
    """Return the primary order in words. `measure` is "stock" or "position"."""
    free = " with no primary order in transit" if waits_for_delivery else ""
    step = (
        f"while available{free}, at a {measure} of {rule.r1} or less order from the primary "
        f"supplier up to {rule.up_to}"
    )
    if can_fail and rule.top_up and rule.q1 > 1:
        step += f", and top up to {rule.up_to} on every recovery"
    return step


def _secondary_step(rule: QRPolicy, measure: str, waits_for_delivery: bool = False) -> str:
    """Return the secondary order in words, where demand can be lost or backordered."""
    free = " with no secondary order in transit" if waits_for_delivery else ""
    return (
        f"while unavailable{free}, at a {measure} of {rule.r2} or less order from the secondary "
        f"supplier up to {rule.r2 + rule.q2}"
    )
