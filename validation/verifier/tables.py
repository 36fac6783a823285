"""A system whose states, events and actions the certificate lists.

The *box*, over which the lower bound is taken, is the listed states. So the bounds hold for these
tables, provided that nothing leads out of them. `check_assumptions` checks that.

The listed states are the *valid* ones. A state *rests* if time may pass in it. An action adds its
`step` to the state n times, up to `most`. V is the least cost of the actions from a state, plus the
value where they end. Rates and costs are held as whole numbers, times `scale`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from qrgap.validation.verifier.core import (
    Event,
    ExactAction,
    ExactSystem,
    Extent,
    NotProved,
    State,
    common_denominator,
    minimize_over_actions,
    runs_along,
    scaled,
    shown,
)
from qrgap.validation.verifier.reading import (
    Json,
    Malformed,
    expect,
    read_amount,
    read_flag,
    read_integer,
    read_list,
    read_state,
    read_states,
    read_table,
    read_text,
    read_typed,
    read_whole,
    without_repeats,
)


class ListedAction(NamedTuple):
    """An action as the file has it, before its costs are scaled to whole numbers."""

    step: State
    fixed_costs: dict[State, float]  # Only where the action may start.
    unit_cost: float
    most: int | None


def read_amounts_by_state(place: str, cells: Json, states: list[State]) -> dict[State, float]:
    """Return a column that has a number or null for each state, without the nulls."""
    pairs = zip(states, read_list(place, cells, lambda _, cell: cell, len(states)), strict=True)
    return {state: read_amount(place, cell) for state, cell in pairs if cell is not None}


def read_listed_actions(
    entry: Json, variables: list[str], states: list[State]
) -> dict[str, ListedAction]:
    actions: dict[str, ListedAction] = {}
    for item in read_typed("actions", entry, list):
        keys = read_table("an action", item, "name step fixed_cost unit_cost", "most")
        name = read_text("an action's name", keys["name"])
        step = read_state("step", keys["step"], variables)
        expect(name not in actions, "an action's name", name, "unique")
        expect(any(step), "step", keys["step"], "a change in some variable")
        most = read_whole("most", keys["most"], 1) if "most" in keys else None
        fixed_costs = read_amounts_by_state("fixed_cost", keys["fixed_cost"], states)
        unit_cost = read_amount("unit_cost", keys["unit_cost"])
        actions[name] = ListedAction(step, fixed_costs, unit_cost, most)
    return actions


class ListedSystem(ExactSystem):
    """The system in the file's tables.

    A resting state that has no cost rate is *left out*: the file claims that it is never reached.
    """

    def __init__(self, entry: Json) -> None:
        required = "variables states rests cost_rate events actions"
        keys = read_table("system", entry, required, "start starts name")
        states = self.read_valid_states(keys)
        cost_rates = read_amounts_by_state("cost_rate", keys["cost_rate"], states)
        events = read_table("events", keys["events"], "name from to rate cost")
        names = read_list("the events' names", events["name"], read_text)
        rates = read_list("rate", events["rate"], read_amount, len(names))
        costs = read_list("cost", events["cost"], read_amount, len(names))
        expect(0 not in rates, "an entry of rate", 0, "above 0")
        sources = read_states(self, "from", events["from"], len(names))
        ends = read_states(self, "to", events["to"], len(names))
        actions = read_listed_actions(keys["actions"], self.variables, states)
        read_text("name", keys.get("name", ""))
        self.event_names = dict.fromkeys(names)
        self.summary: dict[str, Json]
        self.summary = {key: keys[key] for key in ("name", "variables", "start") if key in keys}
        if "starts" in keys:
            self.summary["starts"] = keys["starts"]
        self.summary |= {
            "states": len(states),
            "events": list(self.event_names),
            "actions": list(actions),
        }

        numbers = {*cost_rates.values(), *rates, *costs}
        for action in actions.values():
            numbers |= {action.unit_cost, *action.fixed_costs.values()}
        self.scale = common_denominator(numbers)
        exact = {number: scaled(number, self.scale) for number in numbers}
        self.cost_rates = {state: exact[number] for state, number in cost_rates.items()}
        self.actions = []
        for name, (step, fixed_costs, unit_cost, most) in actions.items():
            fixed = {state: exact[number] for state, number in fixed_costs.items()}
            self.actions.append(ExactAction(name, step, fixed.get, exact[unit_cost], most))
        self.events_from: dict[State, list[Event]] = defaultdict(list)
        for state, name, rate, cost, end in zip(sources, names, rates, costs, ends, strict=True):
            self.events_from[state].append((name, exact[rate], exact[cost], end))
        # By step and state: how many such steps lead through valid states.
        self.room = {
            step: {state: i for run in runs_along(self.valid, step) for i, state in enumerate(run)}
            for step in {action.step for action in self.actions}
        }

    def read_valid_states(self, keys: dict[str, Json]) -> list[State]:
        """Set the variables, the valid states and the starts. Return the states in their order."""
        ranges = read_typed("variables", keys["variables"], dict)
        expect(ranges, "variables", ranges, "a table with at least one variable")
        self.variables, self.labels = list(ranges), {}
        states = read_states(self, "states", keys["states"])
        for name, column in keys["states"].items():
            first, last = read_list("a range", ranges[name], read_integer, 2)
            for x in (min(column, default=first), max(column, default=last)):
                expect(first <= x <= last, f"{shown(name)} in states", x, "within its range")
        resting = read_list("rests", keys["rests"], read_flag, len(states))
        self.valid = without_repeats("states", states, resting)  # Whether each state rests.
        if "start" in keys and "starts" in keys:
            raise Malformed("system has both start and starts")
        if "start" in keys:
            self.starts = [read_state("start", keys["start"], self.variables)]
        elif "starts" in keys:
            self.starts = read_states(self, "starts", keys["starts"])
        else:
            self.starts = [state for state in states if self.valid[state]]
        return states

    def check_assumptions(self) -> None:
        """Check that no start, event or action leads to a state that the tables leave out."""
        if not self.starts:
            raise NotProved("no state rests")
        for state in (*self.starts, *self.events_from, *self.cost_rates):
            if not (self.valid.get(state) and state in self.cost_rates):
                raise NotProved(f"the tables lack {self.named(state)} as a resting state")
        # With free actions, and -1 on what is left out, V is -1 wherever that can be reached.
        v = {s: 0 if s in self.cost_rates else -1 for s, rests in self.valid.items() if rests}
        if len(v) > len(self.cost_rates):
            minimize_over_actions(self.actions, self.valid, v, 0)
        for events in self.events_from.values():
            for _, _, _, after in events:
                if after not in self.valid or v.get(after) == -1:
                    raise NotProved(f"the tables are not closed: they end at {self.named(after)}")

    def rests(self, state: State) -> bool:
        return state in self.cost_rates

    def cost_rate(self, state: State) -> int:
        return self.cost_rates[state]

    def events(self, state: State) -> Iterable[Event]:
        return self.events_from.get(state, ())

    def fits(self, action: ExactAction, state: State, n: int) -> bool:
        """Return whether n steps of the action from `state` pass only valid states."""
        return n <= self.room[action.step].get(state, 0)

    def box(self, extent: Extent) -> Iterable[State]:
        return self.valid
