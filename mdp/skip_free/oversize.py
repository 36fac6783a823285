"""A proof, with no kernel to compile, that the optimum needs more stock than a grid can hold.

If stock never exceeds N, no order is larger than N + 1, and at most N units enter each outage. So
the fixed costs alone have a floor. If that is above the cost of always ordering a plain lot from
the secondary supplier, then no such policy is optimal.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.decisions import stock_of
from qrgap.ctmc.numerics.stationary import stationary
from qrgap.ctmc.skip_free.dynamics import Dynamics

_MARGIN = 1.001  # Far more than the rounding in either side.


def needs_more_than(dynamics: Dynamics, levels: int) -> bool:
    """Return True only if no policy that stays within `levels` is optimal."""
    try:
        # A share that underflows can hide the phases beyond it, where most time may be spent.
        with np.errstate(all="raise"):
            shares, up = np.zeros(len(dynamics.demand)), dynamics.available
            shares[dynamics.counted] = stationary(
                dynamics.switch[np.ix_(dynamics.counted, dynamics.counted)]
            )
            demands = shares * dynamics.demand
            outages = float((shares[up] * dynamics.switch[np.ix_(up, ~up)].sum(axis=1)).sum())
    except FloatingPointError:
        return False
    demand = float(demands.sum())
    bought = max(0.0, float(demands[~up].sum()) - _MARGIN * levels * outages)
    floor = max(
        dynamics.secondary_fixed * bought,
        min(dynamics.primary_fixed, dynamics.secondary_fixed) * demand,
    )
    keeping = dynamics.keeping
    lot = math.sqrt(dynamics.secondary_fixed * demand / keeping) if keeping else math.inf
    lot = max(1, int(min(lot, stock_of(dynamics, dynamics.ceiling))))
    plain = keeping * lot + (demand + dynamics.expiry * lot) * (
        dynamics.secondary_fixed / lot + dynamics.premium
    )
    return floor / (levels + 1) + dynamics.premium * bought > _MARGIN * plain
