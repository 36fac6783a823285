"""The choices that the controller is allowed at each decision point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.skip_free.dynamics import UNBOUNDED, Dynamics

NEVER = -1


class Menu(NamedTuple):
    """Allowed choices, in levels. Every point must be left at least one."""

    must_order: Integers  # [layer, phase]: waiting is allowed only above this level
    may_order: Integers  # [layer, supplier, phase]: ordering is allowed up to this level
    lowest: tuple[int, int]  # [supplier]: the least target
    highest: tuple[int, int]  # [supplier]: the largest target, or UNBOUNDED


def full_menu(dynamics: Dynamics) -> Menu:
    """Allow any quantity at any stock from any supplier that delivers, up to the capacity."""
    phases = len(dynamics.demand)
    primary = [UNBOUNDED if up else NEVER for up in dynamics.available.tolist()]
    may_order = np.array(primary + [UNBOUNDED] * phases, np.int64).reshape(1, 2, phases)
    return Menu(
        np.zeros((1, phases), np.int64), may_order, (1, 1), (dynamics.ceiling, dynamics.ceiling)
    )
