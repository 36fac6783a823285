"""Five standard models of inventory theory, each with its usual rule: see docs/gallery.md.

Solve one with ``qrgap solve examples/gallery.py:lost_sales --set p=9``. In the models with periods,
`due_k` is the order that arrives k periods from now, before that period's demand.
A `lead_time` is 1 period or more.
"""

import itertools

import numpy as np
from scipy.stats import poisson, randint

from qrgap import Action, Event, System


def lost_sales(p=4, lead_time=4, mean=5, h=1):
    """Return Zipkin's model: Poisson demand is lost at p a unit, and orders take a fixed time."""
    due = [f"due_{k}" for k in range(1, lead_time + 1)]
    # Morton's bounds on the optimal order and position.
    most = int(poisson(mean).ppf(p / (p + h)))
    top = int(poisson(mean * (lead_time + 1)).ppf(p / (p + h)))

    def next_period(s):
        moved = {sooner: s[later] for sooner, later in itertools.pairwise(due)}
        return {"stock": np.maximum(s.stock - s.demand, 0) + s.due_1, **moved, due[-1]: 0}

    def cost(s):
        return h * np.maximum(s.stock - s.demand, 0) + p * np.maximum(s.demand - s.stock, 0)

    period = Event("period", every=1, draws={"demand": poisson(mean)}, to=next_period, cost=cost)
    return System(
        variables={"stock": range(top + 1)} | dict.fromkeys(due, range(most + 1)),
        events=[period],
        actions=[Action("order", step={due[-1]: 1})],
        valid=lambda s: s.stock + sum(s[name] for name in due) <= top,
    )


def capped_base_stock(s, level, cap, lead_time):
    """Order up to a position of `level`, but never more than `cap`."""
    position = s.stock + sum(s[f"due_{k}"] for k in range(1, lead_time + 1))
    return {"order": np.clip(level - position, 0, cap)}


def dual_sourcing(lead_time=2, premium=20, b=495, h=5, most=4):
    """Return a model with backorders, in which a `premium` a unit buys delivery at once."""
    due = [f"due_{k}" for k in range(1, lead_time + 1)]
    top = most * (lead_time + 2)  # Demand is uniform on 0 to `most`.

    def next_period(s):
        moved = {sooner: s[later] for sooner, later in itertools.pairwise(due)}
        return {"stock": s.stock - s.demand + s.due_1, **moved, due[-1]: 0}

    def cost(s):
        return h * np.maximum(s.stock - s.demand, 0) + b * np.maximum(s.demand - s.stock, 0)

    draws = {"demand": randint(0, most + 1)}
    return System(
        variables={"stock": range(-2 * most, top + 1)} | dict.fromkeys(due, range(2 * most + 1)),
        events=[Event("period", every=1, draws=draws, to=next_period, cost=cost)],
        actions=[
            Action("expedited", step={"stock": 1}, unit_cost=premium),
            Action("regular", step={due[-1]: 1}),
        ],
        rests=lambda s: s.stock >= -most,
        valid=lambda s: s.stock + sum(s[name] for name in due) <= top,
        start=dict.fromkeys(["stock", *due], 0),
    )


def dual_index(s, expedite_to, level, lead_time, most=4):
    """Expedite up to a stock of `expedite_to`, and then order up to a position of `level`."""
    expedited = np.maximum(expedite_to - s.stock, 0)
    position = s.stock + expedited + sum(s[f"due_{k}"] for k in range(1, lead_time + 1))
    # The orders replace a period's demand, so `most` binds only on the way from the start.
    return {"expedited": expedited, "regular": np.clip(level - position, 0, most)}


def fixed_order_cost(mean=10, fixed_cost=64, b=9, h=1, top=200):
    """Return a model with Poisson demand and backorders, in which orders arrive at once."""

    def next_period(s):
        # An order is forced at -top, and its cost does not depend on its size.
        return {"stock": np.maximum(s.stock - s.demand, -top)}

    def cost(s):
        return h * np.maximum(s.stock - s.demand, 0) + b * np.maximum(s.demand - s.stock, 0)

    period = Event("period", every=1, draws={"demand": poisson(mean)}, to=next_period, cost=cost)
    return System(
        variables={"stock": range(-top, top + 1)},
        events=[period],
        actions=[Action("order", step={"stock": 1}, fixed_cost=fixed_cost)],
        rests=lambda s: s.stock > -top,
    )


def s_S(s, point, level):
    """Order up to `level` when the stock is at most `point`."""
    return {"order": np.where(s.stock <= point, np.maximum(level - s.stock, 0), 0)}


def perishable(life=2, mean=5, price=1, unit_cost=0.5, most=10):
    """Return a model of stock that keeps for `life` periods. The profit is mean * price - cost."""
    lasts = [f"lasts_{k}" for k in range(1, life + 1)]  # The units that last k more periods.

    def next_period(s):
        unmet, left = s.demand, []
        for name in lasts:  # The oldest units are sold first.
            left.append(np.maximum(s[name] - unmet, 0))
            unmet = np.maximum(unmet - s[name], 0)
        return dict(zip(lasts, [*left[1:], s.due_1], strict=True)) | {"due_1": 0}

    def cost(s):
        return price * np.maximum(s.demand - sum(s[name] for name in lasts), 0)

    period = Event("period", every=1, draws={"demand": poisson(mean)}, to=next_period, cost=cost)
    return System(
        variables=dict.fromkeys([*lasts, "due_1"], range(most + 1)),
        events=[period],
        actions=[Action("order", step={"due_1": 1}, unit_cost=unit_cost)],
    )


def base_stock(s, level, life, most=10):
    """Order up to a stock of `level`, whatever its age, as far as the largest order allows."""
    stock = sum(s[f"lasts_{k}"] for k in range(1, life + 1))
    return {"order": np.clip(level - stock, 0, most)}


def rationing(urgent=0.6, routine=0.6, urgent_cost=100, routine_cost=10, speed=1, h=1, top=40):
    """Return Ha's model: one machine makes stock for two classes, whose unmet demand is lost."""
    idle = {"making": 0, "sharing": 0}  # Both are chosen afresh after each event.

    def demand(name, rate, lost_cost, served):
        def to(s):
            return {"stock": s.stock - served(s), **idle}

        return Event(name, rate=rate, to=to, cost=lambda s: np.where(served(s), 0, lost_cost))

    def one_more(s):
        return {"stock": s.stock + 1, **idle}

    return System(
        variables={"stock": range(top + 1), "making": range(2), "sharing": range(2)},
        events=[
            demand("urgent", urgent, urgent_cost, lambda s: s.stock > 0),
            demand("routine", routine, routine_cost, lambda s: (s.stock > 0) & (s.sharing == 1)),
            Event("made", rate=lambda s: speed * s.making, to=one_more),
        ],
        actions=[Action("make", step={"making": 1}), Action("share", step={"sharing": 1})],
        cost_rate=lambda s: h * s.stock,
        valid=lambda s: s.stock + s.making <= top,
    )


def base_stock_with_reserve(s, level, reserve):
    """Make stock up to `level`, and keep the last `reserve` units for urgent demand."""
    return {"make": s.stock < level, "share": s.stock > reserve}
