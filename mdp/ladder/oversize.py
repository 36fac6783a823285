"""A proof, with no kernel to compile, that the optimum needs more stock than a grid can hold.

If stock never exceeds N, no order is larger than N + 1, and at most N units enter each outage. So
the fixed costs alone have a floor. If that is above the cost of always ordering a plain lot from
the secondary supplier, then no such policy is optimal.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.ctmc.numerics.stationary import stationary

_MARGIN = 1.001  # Far more than the rounding in either side.


def needs_more_than(d: Dynamics, levels: int) -> bool:
    """Return True only if no policy that stays within `levels` is optimal."""
    try:
        # A share that underflows can hide the phases beyond it, where most time may be spent.
        with np.errstate(all="raise"):
            shares, up = np.zeros(len(d.demand)), d.available
            shares[d.counted] = stationary(d.switch[np.ix_(d.counted, d.counted)])
            demands = shares * d.demand
            outages = float((shares[up] * d.switch[np.ix_(up, ~up)].sum(axis=1)).sum())
    except FloatingPointError:
        return False
    demand = float(demands.sum())
    bought = max(0.0, float(demands[~up].sum()) - _MARGIN * levels * outages)
    floor = max(d.secondary_fixed * bought, min(d.primary_fixed, d.secondary_fixed) * demand)
    keeping = d.keeping
    lot = math.sqrt(d.secondary_fixed * demand / keeping) if keeping else math.inf
    lot = max(1, int(min(lot, d.ceiling - d.empty)))
    plain = keeping * lot + (demand + d.expiry * lot) * (d.secondary_fixed / lot + d.premium)
    return floor / (levels + 1) + d.premium * bought > _MARGIN * plain
