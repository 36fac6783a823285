"""A `PeriodicModel` as the simulator runs it, with no limit on the states or on a period's demand.

In each period, demand is met, holding and shortage are charged, the supplier's phase moves, orders
arrive, and the policy orders at the *review*. Many paths run at once, so states are arrays by
variable and path. The *position* is the stock, plus what is in transit, less backorders. A *tally*
is a sum over the events, and is kept for each *slice* of the run's time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.periodic import PeriodicModel
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.validation.simulation import answers
from qrgap.validation.simulation.answers import Column, PolicyFunction, ShownStates
from qrgap.validation.simulation.batches import (
    SLICES,
    RareEvents,
    Sample,
    estimate,
    fill_rate_estimate,
)
from qrgap.validation.simulation.durations import GivenTimes
from qrgap.validation.simulation.many_paths import (
    ControlledSystem,
    PathMoves,
    ready_to_run,
    recurring_columns,
    require,
)
from qrgap.validation.simulation.restatement import ReadyPolicy, Restatement
from qrgap.validation.simulation.results import RunFigures

_REVIEW, _RECOVERY = 0, 1


def _rule_function(model: PeriodicModel, rule: QRPolicy) -> PolicyFunction:
    """Return the (Q1,Q2,R1) rule, with R2, as a function of the states at a review."""

    def order(s: ShownStates, supplier: str, is_due: Flags, up_to: int) -> Integers:
        if model.orders_in_transit == 1:
            is_due = is_due & (s[f"{supplier}_in_transit"] == 0)
        packs = np.ceil((up_to - s.position) / model.pack_size)
        if model.capacity is not None:
            packs = np.minimum(packs, np.floor((model.capacity - s.position) / model.pack_size))
        return np.where(is_due & (packs > 0), packs * model.pack_size, 0)

    def orders(s: ShownStates) -> dict[str, Integers]:
        is_low = (s.position <= rule.r1) | (s.recovered & rule.top_up)
        is_urgent = ~s.available & (s.position <= rule.r2) & model.has_secondary
        return {
            "primary": order(s, "primary", s.available & is_low, rule.r1 + rule.q1),
            "secondary": order(s, "secondary", is_urgent, rule.r2 + rule.q2),
        }

    return orders


class _Orders:
    """One supplier's orders in transit, in units, under the names that a policy sees."""

    def __init__(self, model: PeriodicModel, supplier: str) -> None:
        exists = supplier == "primary" or model.has_secondary
        self.periods = model.lead_periods[supplier] if exists else 0
        self._total, self._age = f"{supplier}_in_transit", f"{supplier}_order_age"
        self._by_age = model.orders_in_transit == 1 and self.periods > 1
        self._due = [f"{supplier}_due_in_{wait}" for wait in range(1, self.periods + 1)]
        if self._by_age or self.periods == 1:
            self._due = [self._total]
        self.variables = [*self._due, self._age] if self._by_age else self._due

    def total(self, state: Mapping[str, Column]) -> Column:
        """Return the units in transit, on each path."""
        return sum((state[name] for name in self._due), np.zeros_like(state["stock"]))

    def deliver(self, state: dict[str, Column]) -> None:
        """Let a period pass, and add the order that is then due to the stock."""
        if self._by_age:
            age = state[self._age] + (state[self._total] > 0)
            arriving = np.where(age == self.periods, state[self._total], 0)
            state[self._total] = state[self._total] - arriving
            state[self._age] = age % self.periods
        else:
            arriving, *later = [*(state[name] for name in self._due), np.zeros_like(state["stock"])]
            state.update(zip(self._due, later, strict=True))
        state["stock"] = state["stock"] + arriving

    def place(self, state: dict[str, Column], units: Integers) -> None:
        """Put a new order in transit, or into the stock if it has no lead time."""
        name = self._due[-1] if self._due else "stock"
        state[name] = state[name] + units


class _PeriodicSystem(ControlledSystem):
    """The model under a policy. A state is the one after a review's orders."""

    tallies = ("left", "demanded", "unserved", "stock-outs", "stock-out cost")

    def __init__(self, model: PeriodicModel, policy: Policy) -> None:
        from scipy.linalg import expm

        self._model, self._given_policy = model, policy
        if isinstance(policy, QRPolicy):
            self._policy = _rule_function(model, policy)
        else:
            self._policy = answers.function_of(policy)
        self.period = model.review_period
        self.actions = ["primary", "secondary"]
        self._orders = {supplier: _Orders(model, supplier) for supplier in self.actions}
        in_transit = [name for orders in self._orders.values() for name in orders.variables]
        self.variables = ["stock", "phase", *in_transit]
        self.event_names = np.array(["review", "recovery"])
        lacking = "demand" if model.backorder_cost is None else "backorders"
        self.parts = ["holding", lacking, *self.actions]

        phases = model.all_phases
        self._phase_names = np.array(model.phase_names)
        self._is_available = np.array([phase.available for phase in phases])
        self._requests = np.array([model.demand_in(phase) * self.period for phase in phases])
        rates = np.array([[phase.rates.get(to.name, 0.0) for to in phases] for phase in phases])
        moves = expm((rates - np.diag(rates.sum(axis=1))) * self.period)
        self._moves_up_to = moves.cumsum(axis=1)[:, :-1]  # P(the next phase is e′ or before).
        self._recovery_chances = np.where(self._is_available, 0.0, moves @ self._is_available)

    def recurring_states(self) -> Integers:
        """Return the states of a class that the policy never leaves, with phases as numbers."""
        columns = recurring_columns(self._model, self._given_policy)
        columns["phase"] = (columns["phase"][:, None] == self._phase_names).argmax(axis=1)
        return np.array([columns[name] for name in self.variables])

    def rates(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the rates of a review without and with a recovery, and cost rates of 0.

        The rates only show which events are possible. Which one happens is drawn in `follow`.
        """
        recoveries = self._recovery_chances[states[1]]
        no_cost_rates = np.zeros((len(self.parts), states.shape[1]))
        return np.array([1 - recoveries, recoveries]) / self._model.review_period, no_cost_rates

    def follow(
        self, states: Integers, events: Integers, generator: np.random.Generator
    ) -> PathMoves:
        """Run one period on each path. `events` is ignored, since the phase is drawn here."""
        model, period = self._model, self._model.review_period
        state: dict[str, Column] = dict(zip(self.variables, states, strict=True))
        stock, phase = state["stock"], state["phase"]

        demand = self._demand(phase, generator)
        left, lacking = np.maximum(stock - demand, 0), np.maximum(demand - stock, 0)
        unserved = np.minimum(lacking, demand)
        if model.backorder_cost is None:
            state["stock"], penalty = left, (model.lost_sale_cost or 0.0) * lacking
        else:
            state["stock"], penalty = stock - demand, model.backorder_cost * period * lacking

        uniforms = generator.random((len(phase), 1))
        state["phase"] = (self._moves_up_to[phase] <= uniforms).sum(axis=1)
        recovered = self._is_available[state["phase"]] & ~self._is_available[phase]
        for orders in self._orders.values():
            orders.deliver(state)

        primary, secondary = units = self._ordered(state, recovered)
        for orders, own in zip(self._orders.values(), units, strict=True):
            orders.place(state, own.astype(np.int64))
        payments = [
            model.holding_cost * period * left,
            penalty,
            np.where(primary > 0, model.primary_fixed_cost, 0.0),
            np.where(secondary > 0, model.secondary_fixed_cost, 0.0)
            + model.secondary_unit_cost * secondary,
        ]
        return PathMoves(
            events=np.where(recovered, _RECOVERY, _REVIEW),
            states=np.array([state[name] for name in self.variables]),
            steps=units,
            payments=np.array(payments),
            tallies=np.array([left * period, demand, unserved, unserved > 0, penalty]),
        )

    def _demand(self, phase: Integers, generator: np.random.Generator) -> Integers:
        """Draw the units that are demanded in one period, on each path."""
        if (law := self._model.period_demand) is not None:
            places = np.cumsum(list(law.values()))[:-1].searchsorted(generator.random(len(phase)))
            return np.take(list(law), places)
        units = np.zeros_like(phase)
        for size, chance in self._model.demand_sizes.items():
            units += size * generator.poisson(self._requests[phase] * chance)
        return units

    def _ordered(self, state: Mapping[str, Column], recovered: Flags) -> Floats:
        """Return the units that the policy orders at a review, by supplier and path."""
        model = self._model
        in_transit = {supplier: orders.total(state) for supplier, orders in self._orders.items()}
        seen = ShownStates(
            {
                **state,
                **{f"{supplier}_in_transit": units for supplier, units in in_transit.items()},
                "phase": self._phase_names[state["phase"]],
                "position": state["stock"] + in_transit["primary"] + in_transit["secondary"],
                "available": self._is_available[state["phase"]],
                "recovered": recovered,
                "event": self.event_names[np.where(recovered, _RECOVERY, _REVIEW)],
            }
        )
        units = answers.ask(self._policy, seen, self.actions)
        require(answers.are_counts(units / model.pack_size), seen)
        require(seen.position + units.sum(axis=0) <= (model.capacity or np.inf), seen)
        require((units[0] == 0) | seen.available, seen)
        require((units[1] == 0) | model.has_secondary, seen)
        for supplier, own in zip(self.actions, units, strict=True):
            is_free = model.orders_in_transit is None or in_transit[supplier] == 0
            require((own == 0) | is_free, seen)
        return units

    def written(self, state: Integers) -> Mapping[str, int | str]:
        """Return one state as a sample path shows it, with its phase by name."""
        return {**super().written(state), "phase": self._model.phase_names[state[1]]}

    def with_own_figures(
        self, figures: RunFigures, tallies: Mapping[str, Floats], costs: Sample, horizon: float
    ) -> RunFigures:
        """Return `figures` with the kinds of cost, the order rates and the fill rate filled in."""
        whole = estimate("", costs)
        demanded, unserved, counts = (
            np.rint(tallies[name] * horizon / SLICES)
            for name in ("demanded", "unserved", "stock-outs")
        )
        # One more stock-out would miss as many units as the mean one does, or else one.
        units = max(unserved.sum(), 1.0) / max(counts.sum(), 1.0)
        misses = RareEvents(counts, float(units / max(demanded.sum(), 1.0)))
        fill_rate = fill_rate_estimate(unserved, demanded, misses, whole.doubts)
        paid = Sample(tallies["stock-out cost"], costs.rare_events, whole.doubts)
        stock_out_cost, mean_stock = estimate("", paid, whole.cost), float(tallies["left"].mean())
        in_transit = {k: v for k, v in figures.means.items() if k not in ("stock", "phase")}
        return replace(
            figures,
            means={"stock": mean_stock, **in_transit},
            holding_cost=figures.parts["holding"],
            waste_cost=0.0,
            ordering_cost=figures.parts["primary"] + figures.parts["secondary"],
            stock_out_cost=stock_out_cost.cost,
            transfer_cost=0.0,
            mean_stock=mean_stock,
            primary_order_rate=figures.action_rates["primary"],
            secondary_order_rate=figures.action_rates["secondary"],
            transfer_rate=0.0,
            fill_rate=fill_rate.cost,
            fill_rate_interval=fill_rate.interval,
            stock_out_cost_interval=stock_out_cost.interval,
        )


class PeriodicRestatement(Restatement):
    """Prepares the runs of a `PeriodicModel`, which takes no other laws of `times`."""

    default_events = 4e6

    def __init__(self, model: PeriodicModel, times: GivenTimes) -> None:
        for key, given in times._asdict().items():
            if given is not None:
                raise InputError(
                    f"The {key.replace('_', ' ')} times cannot be replaced under periodic review. "
                    "Leave them out. Lead times are fixed there, and cv_up and cv_down give up and "
                    "down times another shape."
                )
        self._model = model
        self.laws = {}

    def bind(self, policy: Policy) -> ReadyPolicy:
        return ready_to_run(_PeriodicSystem(self._model, policy))
