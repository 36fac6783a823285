"""`Model`: one item, continuous review, long-run average cost.

A model is *simple* if orders arrive at once, in any size, and single demands are always served. A
*phase* is a state of the primary supplier. A *record* holds what outputs need to know about a
system, such as `file_version`, the first version of the file formats that can hold it.
"""

from __future__ import annotations

import functools
from typing import Any

from qrgap.ctmc.description import Family
from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.record import BACKORDERED, QR_RULE, PaperRates, PhaseRates, QRTerms, SystemRecord
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.model_keys import HARMLESS_KEYS, WITHOUT_RATES, ModelKeys
from qrgap.ctmc.systems.phases import alike_phases

ONE_IN_TRANSIT = "Assumed: each supplier has at most one order in transit"
STAGES_SEEN = (
    "The optimal policy knows the stage that an order has reached. If you cannot know it, a gap "
    "may overstate your saving."
)
IDLE_STAGES = (
    "lead_time_stages has no effect, since there is no primary_lead_time or secondary_lead_time."
)


class Model(ModelKeys):
    """An inventory with an unreliable primary supplier and a reliable secondary one.

    All rates, and the holding cost, use one unit of time. The first five keys are the paper's
    model. A model is checked once, when built, and cannot change: see `replace`.

    Parameters
    ----------
    demand_rate : float
        λ, the rate of Poisson requests. Each is for one unit, unless there are `demand_sizes`.
    disruption_rate : float
        μ, the rate from available to unavailable. Not with `phases`.
    recovery_rate : float
        α, the rate from unavailable to available. Not with `phases`, and not needed if μ is 0.
    holding_cost : float
        h, per unit in stock per unit of time.
    secondary_fixed_cost : float
        K, per secondary order. With ``math.inf`` there is no secondary supplier. That needs lost
        sales, or a supplier that never fails. If demand is always served, it also needs no lead
        time.
    primary_fixed_cost : float
        K1, per primary order.
    secondary_unit_cost : float
        c2, the premium per unit from the secondary supplier.
    capacity : int, optional
        The largest position: stock, plus what is in transit, less backorders.
    expiry_rate : float
        θ, the rate at which each unit in stock expires.
    waste_cost : float
        Per expired unit.
    allow_empty : bool
        Whether stock may rest at 0, the next demand being served from an order.
    phases : sequence of Phase or of mappings, optional
        Replaces the two phases "available" and "unavailable".
    name : str, optional
        A label.
    primary_lead_time, secondary_lead_time : float
        The mean of a random time from order to delivery. Each supplier then has at most one order
        in transit. The second needs lost sales.
    lead_time_stages : int
        Each such time is Erlang with this many stages.
    lost_sale_cost : float, optional
        Demand that finds no stock is lost, at this cost per unit.
    fill_rate_target : float, optional
        The least share of demanded units to serve from stock. The rest is lost.
    backorder_cost : float, optional
        Demand that finds no stock waits, at this cost per unit per unit of time.
    fixed_lead_time : float
        Both suppliers deliver after exactly this time. It needs `backorder_cost`.
    demand_sizes : mapping of int to float
        The probability of each size of a request.
    pack_size : int
        Every order is a multiple of this.
    cv_up, cv_down : float
        The coefficient of variation of up and down times, as in `phases_from_durations`.

    Attributes
    ----------
    all_phases : tuple of Phase
        `phases`, or those that the two rates and the cvs give.
    phase_names : tuple of str
        Their names. Every array with a phase axis has this order.
    transient_phases : tuple of str
        The phases that are left for good sooner or later, and so do not count in the long run.

    Raises
    ------
    InputError
        If a key is missing, unknown or out of range, or the model has no well-defined optimum.

    Notes
    -----
    These combinations are refused:

    - `backorder_cost` with a random lead time, expiry or demand by phase, and `fixed_lead_time`
      without `backorder_cost`. The cost would depend on more than the position.
    - A `backorder_cost` of 0. It would be best never to order.
    - `allow_empty` with lost sales or backorders. Stock may rest at 0 there anyway.
    - A capacity below one pack. No order would fit.
    - Packs, a capacity and a primary lead time together, if demand is always served. An emergency
      pack might not fit beside the order in transit.
    - A pack size and request sizes that all share a factor. The cost would depend on the starting
      stock, so count in units of that factor.
    - A fill rate target that no policy meets, or meets only to within rounding. No optimum could be
      proved.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> model.replace(primary_lead_time=0.02, lost_sale_cost=50).stock_outs
    'lost'
    """

    def to_system(self, max_stock: int | None = None, min_position: int | None = None) -> System:
        """Return the model as a `System`, in which you can change one assumption.

        Parameters
        ----------
        max_stock : int, optional
            The system is this model with ``capacity=max_stock``, and has the same optimal cost.
            It may be left out if the model has a capacity.
        min_position : int, optional
            With backorders: the lowest position at which the system may rest. An order is forced
            below it, so choose it low enough that the optimal cost does not move.

        Returns
        -------
        System
            Its variable `phase` is an index into `phase_names`. Its actions, "primary" and
            "secondary", and what is in transit count packs.

        Examples
        --------
        >>> import qrgap
        >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
        ...                     holding_cost=1, secondary_fixed_cost=10)
        >>> [event.name for event in model.to_system(max_stock=40).events]
        ['demand', 'phase change', 'recovery']
        """
        from qrgap.ctmc.systems.backorders import BackorderFamily
        from qrgap.ctmc.systems.shelf import ShelfFamily

        if self.fill_rate_target is not None:
            raise InputError(
                "A System minimizes cost alone, so it cannot hold a fill_rate_target. Give a "
                "lost_sale_cost in its place, such as the target's price that qrgap.solve prints."
            )
        if max_stock is None and self.capacity is None:
            raise InputError(
                "A System has a largest stock. Give one, as in to_system(max_stock=100)."
            )
        capacity = whole("max_stock", self.capacity if max_stock is None else max_stock, 1)
        model = self.replace(capacity=capacity)
        if self.stock_outs != BACKORDERED:
            if min_position is not None:
                raise InputError("min_position is for a model with backorders. Leave it out.")
            return ShelfFamily(model).at(capacity).system
        if min_position is None:
            raise InputError(
                "With backorders a System also has a lowest position. Give one, as in "
                f"to_system(max_stock={capacity}, min_position=-{capacity})."
            )
        if (lowest := whole("min_position", min_position)) > capacity - self.pack_size + 1:
            raise InputError(
                f"min_position is {lowest}, which leaves no room for a pack up to the max_stock of "
                f"{capacity}. Lower it."
            )
        return BackorderFamily(model).system_between(lowest, capacity)


def model_family(model: Model) -> Family:
    """Return the model's dynamics at every size."""
    # The dynamics need numpy, which the command line must not load just to list its flags.
    from qrgap.ctmc.systems.backorders import BackorderFamily
    from qrgap.ctmc.systems.shelf import ShelfFamily

    return BackorderFamily(model) if model.stock_outs == BACKORDERED else ShelfFamily(model)


@functools.lru_cache(maxsize=1)  # One comparison asks several times, and a sweep makes many.
def model_record(model: Model) -> SystemRecord:
    """Return what outputs need to know about `model`."""
    file_version = 2 if model.later_keys else 1
    if not model.has_secondary or (model.phases is None and model.recovery_rate is None):
        file_version = 3
    return hospital_record(
        model,
        family=model_family(model),
        file_version=file_version,
        may_have_ranges=False,
        solves_quickly=model.is_simple,
        restated_keys=_with_phases_written_out(model).to_dict(),
        has_rule_bounds=True,
        rule_notes=(_empty_shelf_note(model),) if model.allow_empty else (),
        assumptions=(*_lead_time_assumptions(model), *_idle_key_notes(model)),
    )


def hospital_record(model: ModelKeys, *, one_order: bool = True, **own: Any) -> SystemRecord:
    """Return the record of a `Model` or a `PeriodicModel`, given the fields that are its `own`.

    `one_order` says whether a supplier takes no order while one is under way.
    """
    can_recover = model.phases is not None or len(model.all_phases) > 1
    return SystemRecord(
        name=model.name,
        **own,
        keys=model.to_dict(),
        rule=QR_RULE,
        qr_terms=_qr_terms(model, one_order),
        policy_advice=(
            "Give a policy, such as qrgap.QRPolicy(q1=1, q2=30, r1=0) or a qrgap.FunctionPolicy, "
            'or a name, such as "optimal".'
        ),
        primary_orders_cost=can_recover and model.primary_fixed_cost > 0,
        top_up_may_harm=can_recover and not model.is_simple and model.primary_fixed_cost == 0,
        phase_names=model.phase_names,
        transient_phases=model.transient_phases,
        phase_rates=_phase_rates(model),
        alike_phases=alike_phases(model),
        phases_are_named=model.phases is not None,
        stock_outs=model.stock_outs,
        fill_rate_target=model.fill_rate_target,
        lost_sale_cost=model.lost_sale_cost,
    )


def _qr_terms(model: ModelKeys, one_order: bool) -> QRTerms:
    """Return what the (Q1,Q2,R1) rule and its search need to know of `model`."""
    phases = model.all_phases
    return QRTerms(
        stock_outs=model.stock_outs,
        demand_sizes=model.demand_sizes,
        peak_request_rate=max(map(model.demand_in, phases)),
        has_demand_while_available=any(each.available and model.demand_in(each) for each in phases),
        fill_rate_target=model.fill_rate_target,
        phase_count=len(phases),
        can_fail=not all(each.available for each in phases),
        paper_rates=_paper_rates(model),
        capacity=model.capacity,
        pack_size=model.pack_size,
        allow_empty=model.allow_empty,
        primary_lead_time=model.primary_lead_time,
        secondary_lead_time=model.lead_times.get("secondary", 0.0),
        lead_time_stages=model.lead_time_stages,
        one_order_in_transit=one_order,
        holding_cost=model.holding_cost,
        expected_waste_cost=model.expiry_rate * model.waste_cost,
        primary_fixed_cost=model.primary_fixed_cost,
        secondary_fixed_cost=model.secondary_fixed_cost,
    )


def _phase_rates(model: ModelKeys) -> dict[str, PhaseRates]:
    """Return each phase's availability and its rates of demand, expiry and change, by name."""
    rates = {}
    for phase in model.all_phases:
        changes = {to: rate for to, rate in phase.rates.items() if rate}
        demand = model.demand_in(phase)
        rates[phase.name] = PhaseRates(phase.available, demand, model.expiry_rate, changes)
    return rates


def _paper_rates(model: ModelKeys) -> PaperRates | None:
    """Return the paper's three rates, or None if the model's own `phases` are not the paper's."""
    if model.phases is None:
        disruption, recovery = model.disruption_rate or 0.0, model.recovery_rate or 0.0
        return PaperRates(model.demand_in(model.all_phases[0]), disruption, recovery)
    phases = sorted(model.all_phases, key=lambda phase: not phase.available)
    demands = {model.demand_in(phase) for phase in phases}
    if [phase.available for phase in phases] != [True, False] or len(demands) > 1:
        return None
    up, down = phases
    return PaperRates(demands.pop(), up.rates.get(down.name, 0.0), down.rates.get(up.name, 0.0))


def _with_phases_written_out(model: Model) -> Model:
    """Return the model with the phases that its cvs give, since their rates are rounded."""
    if (model.cv_up, model.cv_down) == (1, 1):
        return model
    return model.replace(phases=model.all_phases, **WITHOUT_RATES)


def _lead_time_assumptions(model: Model) -> tuple[str, ...]:
    """Return the sentences that say what is assumed about random lead times."""
    stages = model.lead_time_stages
    if not model.lead_times:
        return (IDLE_STAGES,) if stages > 1 else ()
    if stages == 1:
        return (f"{ONE_IN_TRANSIT}, and a lead time is exponential.",)
    return f"{ONE_IN_TRANSIT}, and a lead time is Erlang with {stages:,} stages.", STAGES_SEEN


def _idle_key_notes(model: Model) -> list[str]:
    """Return a sentence for each key that is given of a secondary supplier who does not exist."""
    keys = () if model.has_secondary else ("secondary_unit_cost", "secondary_lead_time")
    given = [key for key in keys if getattr(model, key)]
    return [f"With secondary_fixed_cost = inf, {key} has no effect." for key in given]


def _empty_shelf_note(model: Model) -> str:
    """Return the note on why a rule may cost more than the optimum under `allow_empty`."""
    note = "With allow_empty the optimum may rest at stock 0, and a (Q1,Q2,R1) rule never does."
    # With expiry, a lower stock also changes how often orders are placed.
    if model.expiry_rate > 0 or model.holding_cost == 0:
        return note
    return (
        f"{note} Its extra unit costs {number(model.holding_cost)} to hold. "
        "The same rule, one unit lower, does not pay that."
    )


def checked_model(model: object) -> Model:
    """Return `model` if it is one, for the public functions that take a model first."""
    if not isinstance(model, Model):
        raise not_a_model(model)
    return model


def not_a_model(given: object) -> InputError:
    """Return the refusal of what was `given` in place of a `Model`."""
    if isinstance(given, System):
        return InputError(
            "model is a System, but the (Q1,Q2,R1) rule, the paper's methods and derivatives "
            "need the keys of a Model. Give a qrgap.Model, or give a FunctionPolicy to "
            "evaluate, compare or explain."
        )
    if hasattr(given, "review_period"):
        return InputError(
            "The model has a review_period, but derivatives and the paper's closed forms are for "
            "continuous review. Leave them out, or sweep a key to see how the cost moves."
        )
    if hasattr(given, "sites"):
        return InputError(
            "The model has several sites, but the best (Q1,Q2,R1) rule, the paper's methods and "
            "derivatives are for one. Give a model with no sites, such as one of network.models."
        )
    return InputError(
        f"model is {shown(given)}. Build one with qrgap.Model(...) or qrgap.load_model(path)."
    )


def beyond_the_paper(model: Model) -> str:
    """Return in words the keys that keep `model` from being simple."""
    keys = [key for key in model.later_keys if key not in HARMLESS_KEYS]
    if not model.has_secondary:
        keys.append("secondary_fixed_cost = inf")
    return " and ".join(keys)


def simple_model(model: object, subject: str) -> Model:
    """Return `model`, or refuse it if `subject` would have to ignore some of its keys."""
    if not (found := checked_model(model)).is_simple:
        keys = beyond_the_paper(found)
        raise InputError(
            f"{subject} is only for a model in which orders arrive at once, in any size, and "
            f"single demands are always served. This one has {keys}. Give a qrgap.QRPolicy or "
            "a qrgap.FunctionPolicy to qrgap.evaluate, or remove that."
        )
    return found
