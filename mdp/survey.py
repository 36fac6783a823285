"""A first grid and a first policy, found cheaply by solving the model in packs of many units.

Nothing here is trusted: a poor start costs rounds, not accuracy. The survey also shows, before any
large array exists, whether the model is past the limit on states.
"""

from __future__ import annotations

import math

import numpy as np

from qrgap.ctmc.arithmetic import Numbers
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.dynamics import PRIMARY, SECONDARY, UNBOUNDED, WAIT, Dynamics
from qrgap.ctmc.limits import MAX_STATES, check_states
from qrgap.mdp.iteration import policy_iteration
from qrgap.mdp.menu import full_menu
from qrgap.mdp.problem import GridProblem

_DIRECT = 256  # A guess up to this many levels needs no survey.
_COARSEST = 64  # The levels of the first coarse grid.
_ZOOM = 32  # Each coarse grid has packs this much smaller than the last.
_SHARP = 1024  # A policy with this many levels is a good start for any finer grid.


def survey(d: Dynamics) -> tuple[int, Decisions]:
    """Return a top level that probably suffices, and a policy that stays within it."""
    reach, phases = _guess(d), len(d.demand)
    if reach <= _DIRECT:
        top = min(d.ceiling, int(reach) + 4)
        return top, _lot_sizes(d, top)
    pack, policy = reach / _COARSEST, None
    while True:
        coarse = _in_packs(d, pack)
        top = min(coarse.ceiling, int(reach / pack) + 2)
        start = _lot_sizes(coarse, top) if policy is None else policy
        problem = GridProblem(coarse, full_menu(coarse), max(top, start.top))
        outcome = policy_iteration(problem, start, 1e-3, 12)
        levels = max(_last_fall(coarse, outcome.values), outcome.policy.top)
        reach = min(d.ceiling, (1.02 * levels + 2) * pack)
        if levels >= _SHARP:
            check_states(float(f"{0.99 * levels * pack:.3g}"), phases, "The optimal policy")
        if pack <= 4 * _ZOOM or levels >= _SHARP:
            top = min(math.ceil(reach), MAX_STATES // phases)
            return top, _rescaled(outcome.policy, pack, top)
        pack /= _ZOOM
        policy = _rescaled(outcome.policy, _ZOOM, _in_packs(d, pack).ceiling)


def _guess(d: Dynamics) -> float:
    """Return a stock level that is rarely exceeded: the lot size, with premium and expiry."""
    keeping = d.holding + d.expiry * d.waste
    counted = [i for i, counts in enumerate(d.counted.tolist()) if counts]
    demand = max(float(d.demand[i]) for i in counted)
    ups = [bool(d.available[i]) for i in counted]
    fixed = max(d.primary_fixed * any(ups), d.secondary_fixed * (not all(ups)))
    premium = d.premium * (not all(ups))
    if fixed + premium == 0:
        return 1.0
    if keeping == 0:
        return float(d.ceiling)
    stock = (
        math.sqrt(2 * fixed * demand / keeping) + (premium * demand + fixed * d.expiry) / keeping
    )
    return min(stock, float(d.ceiling))


def _lot_sizes(d: Dynamics, top: int) -> Decisions:
    """Order only when forced, an economic order quantity from the natural supplier."""
    keeping = d.holding + d.expiry * d.waste
    orders = []
    for demand, up in zip(d.demand.tolist(), d.available.tolist(), strict=True):
        fixed = d.primary_fixed if up else d.secondary_fixed
        lot = math.sqrt(2 * fixed * demand / keeping) if keeping else top
        orders.append(2 * max(1, min(int(lot), top)) + (PRIMARY if up else SECONDARY))
    choices = np.array([[orders], [[WAIT] * len(orders)]], np.int64)
    return Decisions(np.array([0, 1], np.int64), choices)


def _in_packs(d: Dynamics, pack: float) -> Dynamics:
    return d._replace(
        demand=d.demand / pack,
        holding=d.holding * pack,
        waste=d.waste * pack,
        premium=d.premium * pack,
        ceiling=UNBOUNDED
        if d.ceiling == UNBOUNDED
        else min(math.ceil(d.ceiling / pack), UNBOUNDED),
    )


def _last_fall(d: Dynamics, values: Numbers) -> int:
    """Return the highest level at which one more unit still lowers W."""
    falls = np.flatnonzero(((values.real[2:] < values.real[1:-1]) & d.counted).ravel())
    return int(falls[-1]) // len(d.demand) + 2 if len(falls) else 1


def _rescaled(policy: Decisions, factor: float, top: int) -> Decisions:
    """Return `policy` for packs that are `factor` times smaller, with targets up to `top`."""

    def level(old: int) -> int:
        return old if old <= 1 else min(top, round((old - 0.5) * factor))

    bands = (
        band._replace(first=first, last=last, target=level(band.target))
        for band in policy.bands()
        if (first := level(band.first)) <= (last := level(band.last + 1) - 1)
    )
    return Decisions.from_bands(bands, 1, policy.choices.shape[2])
