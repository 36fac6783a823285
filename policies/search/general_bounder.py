"""Witnesses for the boxes of a model that is not simple, from `relaxation`."""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.arithmetic import Numbers
from qrgap.policies.optimal import Solution
from qrgap.policies.search.general_actions import Menus, Part
from qrgap.policies.search.general_bounds import Relaxed, Relaxer, stored
from qrgap.policies.search.general_proposals import Habits
from qrgap.policies.search.general_tables import Ground, Start
from qrgap.policies.search.regions import RuleBox
from qrgap.policies.search.witnesses import Bounded, Witness

# In values of a simple model: the time to verify a transition, and the memory to list a state.
_PER_TRANSITION, _PER_STATE = 3, 10


def _size(part: Part) -> int:
    rows = part.tables.rows
    return _PER_TRANSITION * (len(rows.rate) + len(rows.state)) + len(rows.row)


class GeneralBounder(Ground):
    """A `Bounder`. It gives a box larger tables when only their edge keeps its bound low."""

    def __init__(self, optimal: Solution, root: RuleBox, most_values: int, deadline: float) -> None:
        super().__init__(optimal.model.replace(allow_empty=False), root, optimal)
        self.most_values, self.deadline = most_values, deadline

    def bound(self, box: RuleBox, start: Start, cutoff: float) -> Bounded:
        while True:
            menus, part = start.menus, start.menus.part_for(box)
            if max(_size(part), _PER_STATE * len(menus.stock)) > self.most_values:
                raise LimitError("A box needs more values than a certificate may have.")
            relaxer = Relaxer(part, box, cutoff, self.allowed, self.deadline)
            relaxed = relaxer.run(start.values[part.kept].astype(np.float64), start.price)
            witness = self._witness(menus, box, relaxed)
            start = Start(menus, stored(relaxed, menus.tables.size), relaxed.price)
            done = Bounded(witness, relaxed.estimate, start, ())
            if witness.bound >= cutoff or clock.now() >= self.deadline:
                return done
            axes = menus.free_axes(box)
            where = self.inner_part(box, menus) if relaxed.cramped and axes else None
            fits = relaxed.plan.fits
            if not relaxed.cramped and (fits or not menus.outgrown_by(box)):
                rule = (habits := Habits(box, relaxed)).rule()
                # No rule costs less than the cutoff, so one that seems to needs larger tables.
                merit = None if fits else self.rules.estimate(menus, rule)
                seems_cheaper = merit is not None and not merit.shortfall and merit.cost < cutoff
                if not (seems_cheaper and self.rules.meets_the_edge(menus, rule)):
                    if not axes:
                        return done
                    where = habits.split(rule, axes, cutoff - relaxed.estimate)
            if where:
                axis, last = where
                spans = (box.low[axis], last), (last + 1, box.high[axis])
                return done._replace(parts=tuple(box.cut(axis, *span) for span in spans))
            if not menus.tables.description.has_rim:
                return done
            start = self.grown(start)

    def _witness(self, menus: Menus, box: RuleBox, relaxed: Relaxed) -> Witness:
        """Return the last W, in the verifier's order of the states."""
        states, price = relaxed.part.tables.row_states, relaxed.price
        stock, *others = (states[name] for name in menus.tables.grid.ranges)
        order = np.lexsort((stock, *others[::-1]))

        def slopes_hold(values: Numbers) -> bool:
            # With its time already up, it only bounds the W that it starts from.
            once = Relaxer(menus.part_for(box), box, math.inf, self.allowed, -math.inf)
            return once.run(values[np.argsort(order)], price).own_bound > -math.inf

        stocks = [int(stock.min()), menus.top if menus.cap is None else menus.cap]
        return Witness(
            box.low,
            box.high,
            relaxed.own_bound,
            relaxed.values[order],
            _size(relaxed.part),
            menus.tables.busiest,
            {"stocks": stocks} | ({"lost_unit_price": price} if price else {}),
            None if menus.tables.description.scaling is None else slopes_hold,
        )
