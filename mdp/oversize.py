"""A proof, with no kernel to compile, that the optimum needs more stock than a grid can hold.

If stock never exceeds N, no order is larger than N + 1, and at most N units enter each outage. So
the fixed costs alone have a floor. If that is above the cost of always ordering a plain lot from
the secondary supplier, then no such policy is optimal.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.arithmetic import Floats
from qrgap.ctmc.dynamics import Dynamics

_MARGIN = 1.001  # Far more than the rounding in either side.


def _phase_shares(d: Dynamics) -> Floats:
    """Return the share of time in each phase, by elimination without subtraction (GTH)."""
    rates = d.switch[np.ix_(d.counted, d.counted)]
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for phase in range(1, len(rates)):
        weights[phase] = (weights[:phase] * rates[:phase, phase]).sum()
    shares = np.zeros(len(d.demand))
    shares[d.counted] = weights / weights.sum()
    return shares


def needs_more_than(d: Dynamics, levels: int) -> bool:
    """Return True only if no policy that stays within `levels` is optimal."""
    try:
        # A share that underflows can hide the phases beyond it, where most time may be spent.
        with np.errstate(all="raise"):
            shares, up = _phase_shares(d), d.available
            demands = shares * d.demand
            outages = float((shares[up] * d.switch[np.ix_(up, ~up)].sum(axis=1)).sum())
    except FloatingPointError:
        return False
    demand = float(demands.sum())
    bought = max(0.0, float(demands[~up].sum()) - _MARGIN * levels * outages)
    floor = max(d.secondary_fixed * bought, min(d.primary_fixed, d.secondary_fixed) * demand)
    keeping = d.holding + d.expiry * d.waste
    lot = math.sqrt(d.secondary_fixed * demand / keeping) if keeping else math.inf
    lot = max(1, int(min(lot, d.ceiling - d.empty)))
    plain = keeping * lot + (demand + d.expiry * lot) * (d.secondary_fixed / lot + d.premium)
    return floor / (levels + 1) + d.premium * bought > _MARGIN * plain
