"""A first grid and a first policy, found cheaply by solving the model in packs of many units.

No bound rests on this: a poor start only adds iterations. The survey also shows, before any
large array exists, whether the model is past the limit on states.

W stands for the relative values of the states. A state is a *level*, which counts the stock, and a
*phase* of the primary supplier. The *grid* has the levels up to `top`. A *lot* is the size of an
order, and `keeping` is the cost rate of one unit in stock.
"""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from qrgap.ctmc.chain import stationary
from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT, Band, Decisions, order_to, stock_of
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES, UNBOUNDED, check_states
from qrgap.ctmc.numerics.arithmetic import high_parts
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.mdp.iteration import Outcome, policy_iteration
from qrgap.mdp.skip_free.bellman import all_actions
from qrgap.mdp.skip_free.problem import GridProblem
from qrgap.mdp.stopping import StoppingRule

_MARGIN = 1.001  # Far more than the rounding in either side.


def needs_more_than(dynamics: Dynamics, levels: int) -> bool:
    """Return True only if no policy that stays within `levels` is optimal.

    It compares a floor on the cost of all such policies with the cost of a plain one, which buys a
    fixed lot from the secondary supplier.
    """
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


_DIRECT = 1024  # A guess up to this many levels needs no survey.
_COARSEST = 128  # The levels of the first coarse grid.
_ZOOM = 32  # Each coarse grid has packs this much smaller than the last.
_SHARP = 1024  # A policy with this many levels is a good start for any finer grid.


def survey(dynamics: Dynamics) -> tuple[int, Decisions]:
    """Return a top level that probably suffices, and a policy that stays within it."""
    lots, reach = _guess(dynamics)
    if reach <= _DIRECT:
        top = min(dynamics.ceiling, int(reach) + 4)
        return top, _order_when_forced(dynamics, lots, top)
    pack, phases = reach / _COARSEST, len(lots)
    if reach * phases > MAX_STATES and needs_more_than(dynamics, MAX_STATES // phases):
        raise LimitError(
            f"The optimal policy needs more than {MAX_STATES // phases:,} stock levels, and the "
            f"limit is {MAX_STATES:,} states. Count stock in larger units, such as packs."
        )
    coarse = _in_packs(dynamics, pack)
    policy = _order_when_forced(dynamics, [lot / pack for lot in lots], _COARSEST)
    while True:
        top = max(policy.top, min(coarse.ceiling, int(reach / pack) + 2))
        problem = GridProblem(coarse, all_actions(coarse), top)
        outcome = policy_iteration(problem, policy, StoppingRule(1e-2, 12, settling=0))
        levels = levels_needed(coarse, outcome)
        reach = min(dynamics.ceiling, (1.01 * levels + 2) * pack)
        if levels >= _SHARP:
            check_states(float(f"{0.99 * levels * pack:.3g}"), phases, "The optimal policy")
        if pack <= 2 * _ZOOM or levels >= _SHARP:
            top = min(math.ceil(reach), MAX_STATES // phases)
            return top, _rescaled(outcome.policy, pack, top)
        pack /= _ZOOM
        coarse = _in_packs(dynamics, pack)
        policy = _rescaled(outcome.policy, _ZOOM, coarse.ceiling)


def _guess(dynamics: Dynamics) -> tuple[list[float], float]:
    """Return a rough lot size for each phase, and a stock that the optimum rarely exceeds."""
    keeping = dynamics.keeping
    demands, ups, counted = (
        dynamics.demand.tolist(),
        dynamics.available.tolist(),
        dynamics.counted.tolist(),
    )
    recoveries = [sum(compress(rates, ups)) for rates in dynamics.switch.tolist()]
    demand = max(compress(demands, counted))
    lots, reach = [], 1.0
    for up, recovery, counts in zip(ups, recoveries, counted, strict=True):
        fixed, premium = (
            (dynamics.primary_fixed, 0.0) if up else (dynamics.secondary_fixed, dynamics.premium)
        )
        if keeping == 0:
            lots.append(float(dynamics.ceiling) if fixed + premium else 1.0)
            reach = max(reach, lots[-1] * counts)
            continue
        lot = math.sqrt(2 * fixed * demand / keeping)
        ahead = premium * demand / keeping  # What it could pay to stock before an outage.
        if recovery > 0 and not up:
            # Stock for more than a few outages' demand would hardly ever be used.
            outage = demand / recovery
            lot = outage * math.log1p(lot / outage + (lot / outage) ** 2 / 2)
            ahead = outage * math.log1p(ahead / outage)
        lots.append(lot)
        reach = max(reach, (1.1 * lot + ahead + fixed * dynamics.expiry / keeping) * counts)
    return lots, min(reach, float(dynamics.ceiling))


def _order_when_forced(dynamics: Dynamics, lots: list[float], top: int) -> Decisions:
    """Order each phase's lot at the lowest level, from the primary supplier where possible."""
    orders = [
        order_to(max(1, min(int(lot), top)), PRIMARY if up else SECONDARY)
        for lot, up in zip(lots, dynamics.available.tolist(), strict=True)
    ]
    choices = np.array(orders + [WAIT] * len(orders), np.int64)
    return Decisions(np.arange(2, dtype=np.int64), choices.reshape(2, 1, -1))


def _in_packs(dynamics: Dynamics, pack: float) -> Dynamics:
    """Return the dynamics with stock counted in packs of `pack` units."""
    return dynamics._replace(
        demand=dynamics.demand / pack,
        holding=dynamics.holding * pack,
        waste=dynamics.waste * pack,
        premium=dynamics.premium * pack,
        ceiling=UNBOUNDED
        if dynamics.ceiling == UNBOUNDED
        else min(math.ceil(dynamics.ceiling / pack), UNBOUNDED),
    )


def levels_needed(dynamics: Dynamics, outcome: Outcome[Decisions]) -> int:
    """Return the highest level that the policy reaches, or at which one more unit lowers W."""
    values = high_parts(outcome.values)
    falls = ((values[2:] < values[1:-1]) & dynamics.counted).ravel().nonzero()[0]
    return max(int(falls[-1]) // len(dynamics.demand) + 2 if len(falls) else 1, outcome.policy.top)


def _rescaled(policy: Decisions, factor: float, top: int) -> Decisions:
    """Return `policy` for packs that are `factor` times smaller, with targets up to `top`."""

    def level(old: int) -> int:
        return old if old <= 1 else min(top, round((old - 0.5) * factor))

    bands = (
        Band(band.layer, band.phase, first, last, level(band.target), band.supplier)
        for band in policy.bands()
        if (first := level(band.first)) <= (last := level(band.last + 1) - 1)
    )
    return Decisions.from_bands(bands, 1, policy.choices.shape[2])
