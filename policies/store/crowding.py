"""A higher bound on every policy in a store, from prices that follow the bulkiest drugs.

One price asks only that the room suffice on average. Two further facts hold for every policy. Let e
be the joint phase of a few bulky drugs, the *leaders*, C the room, and y a drug's volume in stock.

1. The room suffices in each e. So μ(e)·(Σ y − C) may be added to the cost, for any μ ≥ 0.

2. An order needs its room to be free beforehand. Let F = C − Σ y over the *members*: all drugs but
   those leaders that can just now order for nothing. Then 0 ≤ F ≤ C, and in the long run −θ(e)·F²
   does not drift, for any θ ≥ 0. So anything below its drift may be added to the cost:

   - a member's fall, of volume v and at a rate of at most Λ, gives −θ·Λ·(2vF + v²);
   - members' orders, of volumes q, give at least θ·Σ q², since they leave F ≥ 0;
   - a change to e′ gives at least −max(θ′ − θ, 0)·C·F, and −2θ′·C·y more if a member leaves.

All of that is a sum over the drugs. Each then has a rent that depends on e, and a leader also pays
for the square of its order. Their optima add up to a bound for any μ and θ, which are only tuned.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import QRGapError
from qrgap.ctmc.inputs.limits import MAX_PHASES
from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.systems.store import Store
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.store.price import Priced, charged, mean_stock, top_stock
from qrgap.policies.store.rents import Joint, Response, Tenant
from qrgap.policies.store.timed import solve_in_time

_MOST_LEADERS, _MOST_PHASES = 3, 8
_MOST_WORK = 1_700_000  # Stock levels times the square of the phases, for one drug by its clock.
_MOST_STATES = 60_000  # For one drug as a system.
_BLIND_SHARE = 0.03  # Of the room in use: the most for drugs that are too large to follow e.
_PLAIN_ROUNDS = 2  # With μ alone, before θ is tried.
# Rounding moves each rate and cost by a few parts in 1e16, and so a chain's cost by at most twice
# that for each of its 1e7 states.
_MARGIN = 1e-7


class _Trial(NamedTuple):
    bound: float
    use: Floats  # By joint phase: the room that the drugs ask for at these prices.
    lots: dict[int, Floats]


class _Relaxation:
    """The drugs, apart, with these `leaders`."""

    def __init__(self, store: Store, tops: Sequence[int], leaders: Joint) -> None:
        self.store, self.leaders, self.room = store, leaders, float(store.room)
        self.volumes = [float(drug.volume) for drug in store.drugs]
        count = len(leaders.rates)
        self.systems: set[int] = set()
        self.tenants: dict[int, Tenant] = {}  # The others pay the lowest rent at all times.
        self.members = np.ones((len(tops), count), bool)
        self.falls = np.zeros((len(tops), count))
        for i, (model, top) in enumerate(zip(store.models, tops, strict=True)):
            leads, most = i in leaders.phases, model.capacity or 0
            phases = count * (1 if leads else len(recurring_phases(model)))
            demands = np.array([model.demand_in(phase) for phase in model.all_phases])
            own = demands[leaders.phases[i]] if leads else demands.max()
            self.falls[i] = own + model.expiry_rate * most
            if not self.volumes[i] or phases > MAX_PHASES:
                continue
            if (leads or model.expiry_rate) and most * phases <= _MOST_STATES:
                self.systems.add(i)
            if i in self.systems or (not model.expiry_rate and top * phases**2 <= _MOST_WORK):
                self.tenants[i] = Tenant(i, model, leaders)
            if leads and i in self.systems and not model.primary_fixed_cost:
                self.members[i] = [not phase.available for phase in self.tenants[i].own]

    def at(self, prices: Floats, staggers: bool, lots: dict[int, Floats]) -> _Trial:
        """Return the bound with `prices` as μ or, if it `staggers`, with the θ that gives them."""
        rates, shares, _ = self.leaders
        volumes, room = np.array(self.volumes), self.room
        flow, squares = (volumes**k @ (self.falls * self.members) for k in (1, 2))
        theta = staggers * prices / np.where(flow > 0, 2 * flow, np.inf)
        mu = np.where(theta > 0, 0.0, prices)
        rho = 2 * theta * flow + room * (rates * np.maximum(theta - theta[:, None], 0)).sum(axis=1)
        terms = [-float(shares @ ((mu + rho) * room + theta * squares))]
        use, found = np.zeros(len(prices)), {}
        for i, (volume, member) in enumerate(zip(volumes, self.members, strict=True)):
            leaving = member * (rates @ (theta * ~member))
            curvature = theta * member * volume**2 * (i in self.leaders.phases)
            rent = mu + rho * member - 2 * room * leaving
            response = self._response(i, rent, curvature, lots.get(i))
            terms.append(response.bound)
            use += volume * response.stock * (member | (mu > 0))
            use += curvature * (response.orders * response.lots**2).sum(axis=0) / (shares * prices)
            found[i] = response.lots
        return _Trial(math.fsum(terms) - _MARGIN * math.fsum(map(abs, terms)), use, found)

    def _response(self, i: int, rent: Floats, curvature: Floats, lots: Floats | None) -> Response:
        model, nothing = self.store.models[i], np.zeros((2, len(rent)))
        if i not in self.tenants:
            found = solve_in_time(charged(model, self.store.drugs[i].volume, float(rent.min())))
            return Response(found.lower_bound, nothing[0] + mean_stock(found), nothing, nothing)
        holding = model.holding_cost + self.volumes[i] * rent
        if i in self.systems:
            return self.tenants[i].as_system(holding, curvature, nothing if lots is None else lots)
        return self.tenants[i].by_clock(holding)


def _relaxation(store: Store, priced: Priced) -> _Relaxation | None:
    """Return the relaxation with the most leaders that nearly all drugs can follow."""
    pairs = zip(store.drugs, priced.solutions, strict=True)
    uses = np.array([float(drug.volume) * mean_stock(solution) for drug, solution in pairs])
    chains = [Joint.of_none()]
    for i in np.argsort(-uses, kind="stable")[:_MOST_LEADERS].tolist():
        if (
            uses[i]
            and len(chains[-1].rates) * len(recurring_phases(store.models[i])) <= _MOST_PHASES
        ):
            chains.append(chains[-1].including(i, store.models[i]))
    for leaders in chains[:0:-1]:
        found = _Relaxation(store, list(map(top_stock, priced.solutions)), leaders)
        if uses[list(found.tenants)].sum() >= (1 - _BLIND_SHARE) * uses.sum():
            return found
    return None


def crowding_bound(
    store: Store, priced: Priced, rounds: int = 8, progress: Reporter | None = None
) -> float:
    """Return a bound on every policy that is at least the one of the best single price."""
    best = priced.bound
    pairs = zip(store.drugs, priced.solutions, strict=True)
    if not priced.price and sum(d.volume * top_stock(s) for d, s in pairs) <= store.room:
        return best  # Each drug's own optimum fits.
    if best <= 0 or (relaxation := _relaxation(store, priced)) is None:
        return best
    first = max(priced.price, 0.05 * best / relaxation.room)
    prices = np.full(len(relaxation.leaders.rates), first)
    steps, last = np.full(len(prices), 2.0), np.zeros(len(prices))
    # Prices for which a drug is past a limit, or too stiff, only end the tuning.
    with contextlib.suppress(QRGapError):
        staggers, trial = False, relaxation.at(prices, False, {})
        for count in range(1, rounds + 1):
            # The room that a drug asks for falls about as the root of its price.
            excess = np.log(np.clip(trial.use / relaxation.room, 0.5, 2))
            steps *= np.where(excess * last < 0, 0.7, 1.1)
            prices, last = np.maximum(prices * np.exp(steps * excess), 1e-3 * first), excess
            before, trial = trial, relaxation.at(prices, staggers, trial.lots)
            best = max(best, before.bound, trial.bound)
            if count == _PLAIN_ROUNDS and relaxation.systems & set(relaxation.leaders.phases):
                other = relaxation.at(prices, True, trial.lots)
                if other.bound > trial.bound:
                    staggers, trial, last = True, other, 0 * last
            if progress is not None:
                progress(Progress("bound", count, best, math.inf))
    return best
