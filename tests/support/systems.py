"""Seeded tiny systems, and their least cost from each start by a literal linear program."""

import itertools
import random
from types import SimpleNamespace

import numpy as np

import qrgap


def paper_system(top=400, **changes):
    """Return the medium example as a system of the user's own."""
    parts = {
        "variables": {"stock": range(top + 1), "up": range(2)},
        "events": [
            qrgap.Event("demand", rate=720, to=lambda s: {"stock": s.stock - 1}),
            qrgap.Event("outage", rate=lambda s: 9 * s.up, to={"up": 0}),
            qrgap.Event("recovery", rate=lambda s: 12 * (1 - s.up), to={"up": 1}),
        ],
        "actions": [
            qrgap.Action("primary", step={"stock": 1}, when=lambda s: s.up == 1),
            qrgap.Action("secondary", step={"stock": 1}, fixed_cost=1000),
        ],
        "cost_rate": lambda s: s.stock,
        "rests": lambda s: s.stock >= 1,
    }
    return qrgap.System(**parts | changes)


def lost_sales_system(lead_time, top, most, demand, penalty=4):
    """Return the periodic lost-sales model with one supplier, and a holding cost of 1."""
    due = [f"due_in_{wait}" for wait in range(1, lead_time + 1)]

    def day(s):
        moved_up = {name: s[later] for name, later in itertools.pairwise(due)}
        return {"stock": np.maximum(s.stock - s.demand, 0) + s.due_in_1, **moved_up, due[-1]: 0}

    def cost(s):
        return np.maximum(s.stock - s.demand, 0) + penalty * np.maximum(s.demand - s.stock, 0)

    return qrgap.System(
        variables={"stock": range(top + 1), **dict.fromkeys(due, range(most + 1))},
        events=[qrgap.Event("day", every=1, draws={"demand": demand}, to=day, cost=cost)],
        actions=[qrgap.Action("order", step={due[-1]: 1})],
        valid=lambda s: s.stock + sum(s[name] for name in due) <= top,
    )


def two_levels(s, level, q2):
    return {
        "primary": np.where(s.up == 1, np.maximum(level - s.stock, 0), 0),
        "secondary": np.where((s.up == 0) & (s.stock == 0), q2, 0),
    }


def random_system(seed, scales=(1,)):
    """Return a system of random tables, with ties, cycles, zero costs and steps of either sign.

    Some have no optimum, or an event that leads nowhere. Rates are multiplied by one of `scales`.
    """
    rng = random.Random(f"system {seed}")
    spans = {}
    for name in "xyz"[: rng.choice([1, 2, 2, 3])]:
        low = rng.choice([0, 0, -2, 3])
        spans[name] = range(low, low + rng.randint(1 + (not spans), 4 if spans else 7))
    cells = list(itertools.product(*spans.values()))

    def table(draw):
        values = np.array([draw() for _ in cells]).reshape([len(s) for s in spans.values()])
        return lambda s: values[tuple(getattr(s, n) - span[0] for n, span in spans.items())]

    def costs(zero):
        return table(lambda: 0 if rng.random() < zero else rng.choice([0.5, 1, 1, 2, 3, 7]))

    def event(number):
        name, kind, off = rng.choice(list(spans)), rng.random(), rng.choice([0, 0.1, 0.5])
        span, by = spans[name], rng.choice([-2, -1, -1, 1])
        if kind < 0.35:
            to = {name: table(lambda: rng.choice(span))}
        elif kind < 0.7:
            to = {name: lambda s: (getattr(s, name) + by - span[0]) % len(span) + span[0]}
        elif kind < 0.98:
            to = {name: lambda s: np.clip(getattr(s, name) + by, span[0], span[-1])}
        else:
            to = {name: lambda s: getattr(s, name) + by}
        rate = table(lambda: (rng.random() >= off) * rng.choice([0.5, 1, 3]) * rng.choice(scales))
        cost = rng.choice([0, 0, 1, costs(0.5)])
        return qrgap.Event(f"e{number % 3}", rate, lambda s: {name: to[name](s)}, cost)

    def action(number):
        step = {name: rng.choice([-2, -1, 0, 0, 1, 1]) for name in spans}
        step = step if any(step.values()) else {"x": rng.choice([-1, 1])}
        when = rng.choice([True, table(lambda: rng.random() < 0.7)])
        fixed, unit = rng.choice([0, 1, costs(0.3)]), rng.choice([0, 0, 0.5, 1])
        return qrgap.Action(f"a{number}", step, when, fixed, unit, rng.choice([None, None, 1, 2]))

    shares = [rng.choice([1, 1, 1, share]) for share in (0.8, 0.95)]
    return qrgap.System(
        variables=spans,
        events=[event(number) for number in range(rng.choice([1, 2, 3, 3, 4, 5]))],
        actions=[action(number) for number in range(rng.choice([0, 1, 2, 2, 3]))],
        cost_rate=rng.choice([0, 1, costs(0.7), costs(0.2), costs(0), costs(0)]),
        rests=table(lambda: rng.random() < shares[0]),
        valid=table(lambda: rng.random() < shares[1]),
        start=dict(zip(spans, rng.choice(cells), strict=True)) if rng.random() < 0.3 else None,
    )


class Refused(Exception):
    """The system breaks a rule of the description."""


class Literal:
    """A system's definition, read one state at a time. A state is a tuple."""

    def __init__(self, system):
        self.system, self.names = system, list(system.variables)
        cells = itertools.product(*system.variables.values())
        self.valid = {cell for cell in cells if self.read(system.valid, cell)}
        self.resting = {state for state in self.valid if self.read(system.rests, state)}
        self.starts = sorted(self.resting)
        if system.start is not None:
            self.starts = [tuple(system.start[name] for name in self.names)]
        if not self.resting or not self.resting >= set(self.starts):
            raise Refused("no start")
        self.events, self.options, waiting = {}, {}, list(self.starts)
        while waiting:
            if (state := waiting.pop()) not in self.events:
                self.events[state] = list(self._events(state))
                for _, _, point, _ in self.events[state]:
                    self.options[point] = self._options(point)
                    waiting += (end for end, _ in self.options[point].values())

    def read(self, function, state):
        named = SimpleNamespace(**dict(zip(self.names, state, strict=True)))
        return function(named) if callable(function) else function

    def _events(self, state):
        for event in self.system.events:
            if rate := self.read(event.rate, state):
                to = self.read(event.to, state)
                point = tuple(int(to.get(n, v)) for n, v in zip(self.names, state, strict=True))
                if point not in self.valid:
                    raise Refused("outside")
                yield event.name, float(rate), point, float(self.read(event.cost, state))

    def _options(self, point):
        """Return the end and the cost of each allowed n for every action."""
        found = {(): (point, 0.0)}
        for action in self.system.actions:
            before, found = found, {}
            for steps, (state, cost) in before.items():
                found[*steps, 0] = state, cost
                if not self.read(action.when, state):
                    continue
                cost += self.read(action.fixed_cost, state)
                for n in range(1, (action.most or 10**6) + 1):
                    pairs = zip(self.names, state, strict=True)
                    if (
                        state := tuple(v + action.step.get(k, 0) for k, v in pairs)
                    ) not in self.valid:
                        break
                    found[*steps, n] = state, cost + n * action.unit_cost
        if not (found := {k: v for k, v in found.items() if v[0] in self.resting}):
            raise Refused("stuck")
        return found

    def cost_rate(self, state):
        return sum(float(self.read(part, state)) for part in self.system.cost_parts.values())

    def least_costs(self):
        """Return the least cost from each state, by the multichain program (Puterman, 9.3)."""
        from scipy import optimize

        keys = [(k, s) for k in "gh" for s in self.events]
        keys += [(k, p) for k in "GH" for p in self.options]
        column, rows, limits = {key: i for i, key in enumerate(keys)}, [], []

        def at_most(limit, terms):
            rows.append(np.zeros(len(keys)))
            limits.append(limit)
            for key, factor in terms:
                rows[-1][column[key]] += factor

        for point, options in self.options.items():
            for end, cost in options.values():
                at_most(0, [(("G", point), 1), (("g", end), -1)])
                at_most(cost, [(("H", point), 1), (("h", end), -1)])
        for state, events in self.events.items():
            g, h = (
                [t for _, r, p, _ in events for t in (((k, state), r), ((k.upper(), p), -r))]
                for k in "gh"
            )
            at_most(0, g)
            paid = self.cost_rate(state) + sum(rate * cost for _, rate, _, cost in events)
            at_most(paid, [(("g", state), 1), *h])
        objective = [-float(kind == "g") for kind, _ in keys]
        result = optimize.linprog(objective, np.array(rows), limits, bounds=(None, None))
        assert result.status == 0, result.message
        return dict(zip(self.events, result.x, strict=False))

    def chain(self, choose):
        """Return the states, generator and cost rates of `choose(point, event)`, a tuple of n."""
        states, moves = list(self.starts), {}
        for state in states:
            moves[state] = []
            for name, rate, point, cost in self.events[state]:
                end, paid = self.options[point][choose(point, name)]
                moves[state].append((end, rate, cost + paid))
                states += [end] * (end not in states)
        states.sort()
        generator, costs = np.zeros((len(states),) * 2), np.zeros(len(states))
        for i, state in enumerate(states):
            costs[i] = self.cost_rate(state) + sum(rate * paid for _, rate, paid in moves[state])
            for end, rate, _ in moves[state]:
                generator[i, states.index(end)] += rate
                generator[i, i] -= rate
        return states, generator, costs
