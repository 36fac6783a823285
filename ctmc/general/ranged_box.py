"""The box of a `RangedFamily`, which is widened until it holds the policy that is evaluated.

The *box* is the finite range of the variables on which a system is built, and `Tables` hold its
arrays. A `RangedFamily` is a system on one such box. No order may pass the box's *top*, and
backorders below its *floor* are *forgiven*, or dropped.
"""

from __future__ import annotations

import weakref

import numpy as np

from qrgap.ctmc.description import BoxUse, Family, RangedFamily
from qrgap.ctmc.general.evaluation import evaluate_policy
from qrgap.ctmc.general.fitting import GrowingBox, size_needed
from qrgap.ctmc.general.tabulated import TabulatedPolicy, tabulate_policy
from qrgap.ctmc.inputs.errors import LimitError, UnfitPolicy
from qrgap.ctmc.policy import BoundPolicy
from qrgap.ctmc.tables.arrays import Tables
from qrgap.ctmc.tables.build import tabulate
from qrgap.ctmc.tables.grid import States

# The optimal policy is evaluated on the box of the optimum, whose tables are large.
_IN_USE: weakref.WeakValueDictionary[RangedFamily, Tables] = weakref.WeakValueDictionary()
_MOST_RISES = 20  # A policy that outgrows the top this often is taken to climb without end.


def box_for(family: Family) -> GrowingBox:
    """Return the first box of `family`."""
    return RangedBox(family) if isinstance(family, RangedFamily) else GrowingBox(family)


def use_of(tabulated: TabulatedPolicy, ties: bool) -> BoxUse:
    """Return the policy's cost, and where in its box it stays.

    With `ties`, the policy may have several closed classes if they cost the same.
    """
    evaluated = evaluate_policy(tabulated, ties=ties)
    cells = tabulated.tables.row_cells[evaluated.rows[evaluated.recurrent]]
    shares = evaluated.distribution[evaluated.recurrent]
    return BoxUse(evaluated.bounds.upper, States(tabulated.tables.grid, cells), shares)


class RangedBox(GrowingBox):
    """The tables of the present box. Its `family` is replaced to change the box."""

    family: RangedFamily

    @property
    def tables(self) -> Tables:
        if self._tables is None:
            self._tables = _IN_USE.get(self.family) or tabulate(self.family.at(0))
            _IN_USE[self.family] = self._tables
        return self._tables

    def change_to(self, family: RangedFamily) -> bool:
        """Take the box of `family`, or raise LimitError. Return whether it is another box."""
        if family == self.family:
            return False
        family.at(0)
        self.family, self._tables = family, None
        return True

    def fitted(self, policy: BoundPolicy) -> TabulatedPolicy:
        """Return a policy, tabulated on a box that is wide enough for it, or raise UnfitPolicy."""
        before = self.family
        try:
            self.change_to(self.family.holding(policy.lowest, policy.highest, policy.is_table))
            return self._with_deep_floor(policy)
        except (LimitError, UnfitPolicy) as error:
            self.family, self._tables = before, None
            if isinstance(error, UnfitPolicy):
                raise
            raise UnfitPolicy(f"The policy does not fit the limits. {error}") from None

    def _with_deep_floor(self, policy: BoundPolicy) -> TabulatedPolicy:
        """Return the policy, tabulated on a box whose floor does not matter to its cost."""
        first, first_forgiven = self.family, None
        while True:
            tabulated = self._with_high_top(policy)
            cells = tabulated.tables.row_cells[tabulated.reached]
            anywhere = BoxUse(0.0, States(tabulated.tables.grid, cells), np.ones(len(cells)))
            if not self.family.forgiven(anywhere):
                return tabulated
            use = use_of(tabulated, policy.is_table)
            forgiven = self.family.forgiven(use)
            first_forgiven = first_forgiven or forgiven
            if self.family.is_very_deep(first) and forgiven > first_forgiven / 2:
                raise UnfitPolicy(
                    f"The policy lets backorders grow past {tabulated.tables.row_text(0)}, and "
                    "apparently without end. Make it order more."
                )
            if not self.change_to(self.family.for_backorders(use)):
                return tabulated

    def _with_high_top(self, policy: BoundPolicy) -> TabulatedPolicy:
        """Return the policy, tabulated on a box that has room for all its orders."""
        for _ in range(_MOST_RISES):
            tabulated = tabulate_policy(self.tables, policy.choose)
            if tabulated.fits:
                return tabulated
            row = int((tabulated.flaws * tabulated.reached).argmax())
            may_rise = self.family.with_room_for(1) != self.family
            self.change_to(
                self.family.with_room_for(size_needed(tabulated, policy.choose, row, may_rise))
            )
        raise UnfitPolicy(
            f"The policy reaches {tabulated.tables.row_text(row)}, and apparently climbs without "
            "end. Make it order nothing above some position."
        )
