"""The tables on which boxes of rules are bounded, at each size that they have grown to."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.ctmc.general.pricing import price
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, to_floats
from qrgap.ctmc.systems.families import family_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.general.engine import GeneralOptimum
from qrgap.policies.optimal import Solution
from qrgap.policies.search.general_actions import Menus
from qrgap.policies.search.incumbent import Candidates
from qrgap.policies.search.regions import RuleBox

# Tables stop growing once they have more rows than the first number, and than the second times the
# optimum's rows. A box that still needs more stays open.
_FEW_ROWS, _MOST_GROWTH = 150_000, 4


class Start(NamedTuple):
    """The tables on which to bound a box, with a W and a price to start from."""

    menus: Menus
    values: Floats
    price: float


class Ground:
    """Begins with the optimum's tables. In `model` a served shelf never rests at 0."""

    def __init__(self, model: Model, root: RuleBox, optimal: Solution) -> None:
        self.model, self.root, self.family = model, root, family_of(model)
        optimum = optimal._optimum
        assert isinstance(optimum, GeneralOptimum)
        theirs, mixing = optimum.plan.tables, optimum.mixing()
        same = model == optimal.model and mixing is None
        menus = Menus(
            model, optimum.size, theirs if same else tabulate(self.family.at(optimum.size))
        )
        values = to_floats(optimum.outcome.values)[theirs.rows_like(menus.tables.row_states)]
        self.first = Start(menus, values, 0.0 if mixing is None else mixing.price)
        self.sizes = {menus.size: menus}
        self.allowed, demanded = None, 1.0
        if (target := model.fill_rate_target) is not None:
            demanded = price(optimum.outcome.policy, 1e-12, True, "demanded").bounds.upper
            # A little more than `Model.meets_target` allows.
            self.allowed = ((1 - target) * (1 + 2e-10) + 4 * EPSILON) * demanded
        self.rules = Candidates(model, root, demanded)

    def inner_part(self, box: RuleBox, menus: Menus) -> tuple[int, int] | None:
        """Return where to split off rules that stay off the rim, if the tables have grown already.

        At a high price on lost units, only huge tables would have a rim that is dear enough.
        """
        if menus.cap is None or menus.size < 1.5 * self.first.menus.size:
            return None
        last = menus.cap - self.model.pack_size
        axes = (a for a in menus.targets(box) if box.low[a] <= last // 2 and 0 < last < box.high[a])
        return next(((axis, last) for axis in axes), None)

    def grown(self, start: Start) -> Start:
        """Return `start` on the next larger tables, or raise LimitError if those take too much."""
        if start.menus.tables.size > max(_FEW_ROWS, _MOST_GROWTH * self.first.menus.tables.size):
            raise LimitError("A box of rules needs larger tables than a search may take.")
        size = self.family.next_size(start.menus.size, 0.0)
        if size not in self.sizes:
            self.sizes[size] = Menus(self.model, size, tabulate(self.family.at(size)))
        menus = self.sizes[size]
        rows = start.menus.tables.rows_like(menus.tables.row_states)
        return Start(menus, start.values[rows], start.price)
