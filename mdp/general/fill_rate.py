"""The least cost at which a model meets its fill rate target.

Let A be the units per unit of time that the target allows to be lost. Put a further price p on each
lost unit, and let g(p) be the optimal cost with that price and no target. A policy that meets the
target pays at most p·A more under the price, so

    its cost  ≥  g(p) − p·A,    for any p ≥ 0.

Each policy's cost is a line in p. The search keeps one policy that misses the target and one that
meets it, and solves at the price where their lines cross, until no policy lies below that point.
Running each for a share of the time then loses exactly A, and costs g(p) − p·A.

The *fill rate* is the share of demanded units that is served from stock. The *rebate* is p·A, and W
stands for the relative values of the states. A *table* lists a policy's action in each state.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.general.evaluation import evaluate_policy
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError
from qrgap.ctmc.inputs.limits import LARGEST_NUMBER, SMALLEST_NUMBER
from qrgap.ctmc.mistakes import ABOVE_THE_TARGET, Mistake
from qrgap.ctmc.numerics.arithmetic import EPSILON
from qrgap.ctmc.numerics.bounds import TOLERANCE, Bounds
from qrgap.ctmc.policy import bound_table
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.model_keys import keeping_cost
from qrgap.mdp.engine import Mixing, Regrets, Share
from qrgap.mdp.general.derivatives import of_mixture
from qrgap.mdp.general.engine import GeneralEngine, GeneralMDP, GeneralOptimum, GeneralRun
from qrgap.mdp.iteration import Outcome, Progress, Settings
from qrgap.mdp.stopping import Status

_MOST_PRICES = 100
_RISE = 6  # The factor by which the price rises until a policy meets the target.
_RISES_BEFORE_DOUBT = 3  # After this many, see whether any policy can meet the target.
_MARGIN = 8 * EPSILON  # More than the roundings of any formula here.
# The changes to a model that make its cost the number of lost units.
_NO_COSTS = dict.fromkeys(
    ("holding_cost", "waste_cost", "primary_fixed_cost", "secondary_fixed_cost"), 0
) | {"secondary_unit_cost": 0, "lost_sale_cost": 1, "fill_rate_target": None}


class Line(NamedTuple):
    """A policy with its cost and its lost units per unit of time, each with proved bounds."""

    table: ActionTable
    policy: TabulatedPolicy
    cost: float
    cost_bounds: Bounds
    lost: float
    lost_bounds: Bounds
    values: tuple[StateValues, StateValues]  # The W that proves each.


def priced_model(model: Model, extra: float) -> Model:
    """Return the model with no target, and about `extra` more for each lost unit."""
    total = min((model.lost_sale_cost or 0.0) + extra, LARGEST_NUMBER)
    if total < SMALLEST_NUMBER:
        total = 0.0
    return model.replace(fill_rate_target=None, lost_sale_cost=total)


class FillRateEngine(GeneralEngine):
    """The engine for a model with a fill rate target, which only the optimum has to meet."""

    model: Model

    def optimize(self, settings: Settings) -> MixedOptimum:
        return _PriceSearch(self, settings).run()

    def optimal_derivatives(self) -> dict[str, float]:

        optimum = self.optimize(Settings())
        return of_mixture(self.model, optimum.found, self.demanded(optimum.outcome.policy).upper)

    def run(self, policy: object) -> GeneralRun:
        plain = super().run(policy)
        return _TargetedRun(self, plain.policy, plain.tabulated)

    def line(self, table: ActionTable, tolerance: float) -> Line:
        """Return the cost and the lost units of a table's policy, each to within `tolerance`."""
        policy = self.boxes.fitted(bound_table(table))
        cost, lost = (
            evaluate_policy(policy, tolerance, True, measure) for measure in (None, "unserved")
        )
        values = cost.by_state(), lost.by_state()
        return Line(table, policy, cost.cost, cost.bounds, lost.cost, lost.bounds, values)

    def demanded(self, policy: TabulatedPolicy) -> Bounds:
        """Return bounds on the units that are demanded per unit of time, under any policy."""
        return evaluate_policy(policy, TOLERANCE / 1000, True, "demanded").bounds


@dataclass(frozen=True, eq=False)
class MixedOptimum(GeneralOptimum):
    """The optimum under a fill rate target, which shares the time among the policies of `found`.

    `outcome` has the policy that meets the target alone. `priced` is the optimum with the best
    price and no target, whose W proves the lower bound.
    """

    priced: GeneralOptimum
    found: Mixing
    allowed_losses: float  # A, in units per unit of time.
    mixed_policies: tuple[TabulatedPolicy, ...]  # One for each share of `found`.

    @property
    def policies_in_use(self) -> tuple[TabulatedPolicy, ...]:
        return self.mixed_policies

    @property
    def policy(self) -> TabulatedPolicy:
        return self.priced.policy

    def table(self, upper: float) -> ActionTable:
        """Return the policy that meets the target alone."""
        return self.found.shares[0].table

    def finite(self, upper: float, max_stock: int | None) -> GeneralMDP:
        """Return the finite MDP of the priced model, with the rebate to subtract from its cost."""
        mdp = self.priced.finite(upper, max_stock)
        rebate = self.found.price * self.allowed_losses
        conversion = (
            "This is the MDP of the priced model, which has no fill rate target and a "
            f"lost_sale_cost of {self.found.model.lost_sale_cost!r}. Subtract {rebate!r} from its "
            "optimal cost to get the least cost that meets the target."
        )
        return replace(mdp, has_price=True, rebate=rebate, notes=(*mdp.notes, conversion))

    def mixing(self) -> Mixing:
        return self.found


class _PriceSearch:
    """The search for the price on lost units at which the two bounds meet.

    `meets` and `misses` are the best policies found on either side of the target. `best` is the
    optimum with the price that gave the highest lower bound.
    """

    def __init__(self, engine: FillRateEngine, settings: Settings) -> None:
        self.engine, self.model, self.settings = engine, engine.model, settings
        self.history: list[float] = []
        self.lower, self.upper = 0.0, math.inf
        self.accuracy = min(settings.tolerance, TOLERANCE) / 50
        self.best = self.last = self._solve(0.0, settings.tolerance / 4, None)
        self.best_price, self.lower = 0.0, self.best.outcome.bounds.lower
        self.misses = engine.line(self.best.table(math.inf), self.accuracy)
        self.demanded = engine.demanded(self.misses.policy)
        # Whether rounding has kept apart any of the bounds on which the result rests.
        self.blurred = not self.demanded.within(self.accuracy)
        share = 1 - (self.model.fill_rate_target or 0.0)
        self.allowed = Bounds(share * self.demanded.lower, share * self.demanded.upper)
        self.allowed = self.allowed.padded(_MARGIN)
        self.meets = self.misses if self._meets(self.misses) else None

    def run(self) -> MixedOptimum:
        """Try prices until the bounds meet or rounding stops them, or raise ConvergenceError."""
        extra, repeats = self._first_price(), 0
        for count in range(_MOST_PRICES):
            bounds = self._observe()
            if self.meets is not None:
                if bounds.within(self.settings.tolerance):
                    return self._result(self.meets, Status.CONVERGED)
                if repeats > 1 or self.meets is self.misses:
                    break
                extra = (self.meets.cost - self.misses.cost) / (self.misses.lost - self.meets.lost)
            elif count == _RISES_BEFORE_DOUBT and (safest := self._safest()) is not None:
                self.meets = safest
                continue
            if not self._try(max(extra, 0.0)):
                repeats += 1
            if self.meets is None:
                repeats = 0
            extra *= _RISE
        bounds = Bounds(self.lower, self.upper)
        if self.meets is not None and (
            self.blurred or bounds.within(1000 * self.settings.tolerance)
        ):
            return self._result(self.meets, Status.ROUNDING)
        low, high = bounds.outward()
        raise ConvergenceError(
            f"No price on lost units closes the bounds, which are {low} ≤ optimal cost ≤ {high}. "
            "Raise the tolerance, or move fill_rate_target further from 0 and 1.",
            bounds.lower,
            bounds.upper,
        )

    def _first_price(self) -> float:
        """Return a guess at a price that is high enough, from the usual cost per unit."""
        model, units = self.model, self.demanded.upper
        keeping = keeping_cost(model)
        secondary = model.secondary_fixed_cost if model.has_secondary else 0.0
        fixed = model.primary_fixed_cost + min(secondary, keeping * units)
        usual = (keeping + math.sqrt(2 * fixed * keeping * units)) / units
        return 4 * usual or model.primary_fixed_cost + secondary or 1.0

    def _solve(
        self, extra: float, tolerance: float, after: GeneralOptimum | None
    ) -> GeneralOptimum:
        """Return the optimum with `extra` added to each lost unit, starting from `after`."""

        def report(inner: Progress) -> None:
            if self.settings.progress is not None:
                count = len(self.history) // 2 + 1
                self.settings.progress(Progress(inner.task, count, self.lower, self.upper))

        settings = self.settings._replace(tolerance=tolerance, progress=report)
        try:
            return GeneralEngine(priced_model(self.model, extra)).optimize_from(settings, after)
        except ConvergenceError as error:  # Its bounds are those of another model.
            remedy = str(error).rpartition(". ")[2]
            message = f"No convergence at a price of {extra:.6g} on lost units. {remedy}"
            raise ConvergenceError(message, self.lower, self.upper) from None

    def _try(self, extra: float) -> bool:
        """Solve at a price, and return whether that gives a better policy for the mixture."""
        model, meets = self.model, self.meets
        extra = (priced_model(model, extra).lost_sale_cost or 0.0) - (model.lost_sale_cost or 0.0)
        rebate = extra * self.allowed.upper * (1 + _MARGIN)
        # The rebate cancels some of the digits, so the priced model needs more of them.
        kept = 1.0 if meets is None or not rebate else meets.cost / (meets.cost + rebate)
        tolerance = self.settings.tolerance * max(kept, 1e-4) / 8
        found = self.last = self._solve(extra, tolerance, self.last)
        self.blurred |= found.outcome.status is Status.ROUNDING
        if (lower := (found.outcome.bounds.lower - rebate) * (1 - _MARGIN)) > self.lower:
            self.lower, self.best, self.best_price = lower, found, extra
        if Bounds(self.lower, self.upper).within(self.settings.tolerance):
            return True
        line = self.engine.line(found.table(math.inf), self.accuracy)
        self.blurred |= line.lost_bounds.width > self.accuracy * max(line.lost, self.allowed.lower)
        old = meets if self._meets(line) else self.misses
        if old is not None and line.cost + extra * line.lost >= old.cost + extra * old.lost:
            return False
        self.meets, self.misses = (line, self.misses) if self._meets(line) else (meets, line)
        return True

    def _safest(self) -> Line | None:
        """Return the policy that loses least within a capacity, or refuse a target beyond it."""
        if self.model.capacity is None:
            return None
        with contextlib.suppress(LimitError):
            free = self.model.replace(**_NO_COSTS)
            if not self.model.has_secondary:
                free = free.replace(secondary_fixed_cost=math.inf)
            found = GeneralEngine(free).optimize(Settings())
            line = self.engine.line(found.table(math.inf), self.accuracy)
            if not self._meets(line) and line.lost_bounds.lower <= self.allowed.upper:
                raise InputError(
                    f"The fill_rate_target of {self.model.fill_rate_target:.12g} is the most that "
                    f"the capacity of {self.model.capacity} allows, to within rounding, so no "
                    "policy can be proved to meet it. Lower it by 1e-9, or raise the capacity."
                )
            if not self._meets(line):
                most = math.ceil(1e9 * (1 - found.outcome.bounds.lower / self.demanded.upper)) / 1e9
                raise InputError(
                    f"No policy meets the fill_rate_target of {self.model.fill_rate_target:.12g}: "
                    f"within the capacity of {self.model.capacity}, the fill rate is at most "
                    f"{most:.9g}. Lower the target, or raise the capacity."
                )
            return line
        return None

    def _meets(self, line: Line) -> bool:
        """Return whether the policy of `line` is proved to meet the target."""
        return line.lost_bounds.upper <= self.allowed.lower

    def _share(self, meets: Line) -> float:
        """Return a share of time under the policy that misses, which keeps the target met."""
        if meets is self.misses or meets.cost <= self.misses.cost:
            return 0.0
        room = self.allowed.lower - meets.lost_bounds.upper
        return room / (self.misses.lost_bounds.upper - meets.lost_bounds.upper) * (1 - _MARGIN)

    def _observe(self) -> Bounds:
        """Update the upper bound from the present mixture, and record and return the bounds."""
        if self.meets is not None:
            share, ours, other = self._share(self.meets), self.meets, self.misses
            mixed = (1 - share) * ours.cost_bounds.upper + share * other.cost_bounds.upper
            self.upper = mixed * (1 + _MARGIN)
        self.history += self.lower, self.upper
        return Bounds(self.lower, self.upper)

    def _result(self, meets: Line, status: Status) -> MixedOptimum:
        """Return the optimum that mixes `meets` with the policy that misses the target."""
        share = self._share(meets)
        parts = [(meets, 1 - share)]
        if share > 0:
            parts.append((self.misses, share))
        demanded = (self.demanded.lower + self.demanded.upper) / 2
        shares = tuple(
            Share(line.table, weight, line.cost, max(0.0, 1 - line.lost / demanded), *line.values)
            for line, weight in parts
        )
        gain = sum(each.share * each.cost for each in shares)
        values, bounds = self.best.outcome.values, Bounds(self.lower, self.upper)
        history: Sequence[float] = self.history
        mixing = Mixing(shares, self.best_price, priced_model(self.model, self.best_price))
        allowed = (1 - (self.model.fill_rate_target or 0.0)) * demanded
        outcome = Outcome(status, meets.policy, gain, values, bounds)
        policies = tuple(line.policy for line, _ in parts)
        return MixedOptimum(
            self.model, outcome, history, self.best.size, self.best, mixing, allowed, policies
        )


@dataclass(frozen=True, eq=False)
class _TargetedRun(GeneralRun):
    """A policy's run in a model that has a fill rate target."""

    engine: FillRateEngine

    def lost_values(self) -> StateValues | None:
        """Return the W of the lost units if it proves that the target is met, or else None."""
        lost = evaluate_policy(self.tabulated, TOLERANCE / 1000, True, "unserved")
        share = 1 - (self.engine.model.fill_rate_target or 0.0)
        allowed = share * self.engine.demanded(self.tabulated).lower * (1 - _MARGIN)
        return lost.by_state() if lost.bounds.upper <= allowed else None

    def regrets(self) -> Regrets:
        """Return the mistakes at the optimum's price, and what serving more than needed costs."""
        model, evaluation = self.engine.model, self.evaluation()
        assert isinstance(model, Model)
        if not model.meets_target(rate := evaluation.fill_rate or 0.0):
            raise InputError(
                f"The policy's fill rate of {rate:.9g} misses the target, so it has no gap to "
                "explain. Give a policy that meets it."
            )
        optimum = self.engine.optimize(Settings(tolerance=TOLERANCE / 2))
        mixing = optimum.mixing()
        assert mixing is not None
        found = GeneralEngine(mixing.model).run_bound(self.policy).regrets()
        spare = (rate - (model.fill_rate_target or 0.0)) * evaluation.means["demanded"]
        beyond = Mistake(None, ABOVE_THE_TARGET, False, spare, mixing.price * spare)
        return Regrets([*found.mistakes, beyond], optimum)
