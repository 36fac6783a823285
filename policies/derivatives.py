"""Derivatives of the cost of any policy, the optimal one included."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.inputs.limits import SMALLEST_NUMBER
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.formatting import number, printable, table
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.rate_keys import nudged_models
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import OPTIMAL, Wanted, resolve
from qrgap.policies.optimal import optimum_view, solve

_FELT = 1000  # A cost that breaks a tie moves the optimum by this many times its uncertainty.
_SAME_SLOPE = 1e-6  # Slopes that differ by less than this share print alike.

# By cost key: how many times per unit of time a policy pays that cost.
_PAID_PER_UNIT_OF_TIME: dict[str, Callable[[Model, Evaluation], float]] = {
    "holding_cost": lambda _, policy: policy.means["stock"],
    "waste_cost": lambda model, policy: model.expiry_rate * policy.means["stock"],
    "primary_fixed_cost": lambda _, policy: policy.action_rates["primary"],
    "secondary_fixed_cost": lambda _, policy: policy.action_rates["secondary"],
    "secondary_unit_cost": lambda _, policy: policy.unit_rates["secondary"],
    "lost_sale_cost": lambda _, policy: policy.means["unserved"],
}


class Derivatives(Displayed, dict[str, float]):
    """A dict of slopes that prints as a table."""

    def _card(self) -> Card:
        rows = ([key, number(slope, 6)] for key, slope in self.items())
        return Card(rows=[["Derivative of the cost by", "Slope"], *rows])


def derivatives(model: AnySystem, policy: Wanted = "optimal") -> dict[str, float]:
    """Return the derivative of a policy's cost with respect to each rate, time and cost.

    Parameters
    ----------
    model : Model
    policy : policy, name or MethodResult
        As for `evaluate`.

    Returns
    -------
    dict
        By the model's keys. A phase's own numbers go by paths, ``phases.down.rates.up`` and
        ``phases.down.demand_rate``, and ``demand_rate`` covers the phases that have none of their
        own. At a value of 0 the derivative is the one from the right. A key is left out where no
        slope is found: a random lead time of 0, a key that the model refuses to change alone, a
        rate of 0 whose event leads the policy where it has no cost or another one, and any rate of
        0 in the optimum with a fill rate target.

    Notes
    -----
    A policy is held fixed, but "optimal" gives the slope of the optimal cost. The two differ where
    a rate of 0 keeps a phase from recurring: ``solve(model).policy`` need not act well there.

    The optimal cost is the least of the policies' costs, so it has the optimal policy's derivative
    wherever that policy is unique. Where two tie it has a kink, and this is the slope of one.
    With a fill rate target the optimum's slopes include the cost of keeping to the target. A given
    policy's do not.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> round(qrgap.derivatives(model)["disruption_rate"], 3)
    9.929
    """
    model = checked_model(model)
    engine = engine_for(model)
    if isinstance(policy, str) and policy == OPTIMAL:
        return Derivatives(_with_ties_broken(model, engine.optimal_derivatives()))
    return Derivatives(engine.run(resolve(model, policy)).derivatives())


def _with_ties_broken(model: Model, slopes: dict[str, float]) -> dict[str, float]:
    """Return `slopes`, with the slope from the right in each cost or rate that is 0.

    Of the optimal policies, that slope belongs to the one whose cost rises least. A small value of
    the key breaks the tie, and the policy that it picks counts only if it is optimal without it.
    """
    free = [key for key in _PAID_PER_UNIT_OF_TIME if slopes.get(key) and not getattr(model, key)]
    idle_rates = [key for key in nudged_models(model) if slopes.get(key)]
    if not free and not idle_rates:
        return slopes
    optimal = solve(model)
    slack = max(TOLERANCE * optimal.cost, optimal.upper_bound - optimal.lower_bound)
    for key in free:
        small = max(_FELT * slack / slopes[key], SMALLEST_NUMBER)
        # A slope so slight that no allowed cost would be felt stays as it is.
        with contextlib.suppress(ConvergenceError, InputError):
            nudged = optimum_view(solve(model.replace(**{key: small})))
            paid = [_PAID_PER_UNIT_OF_TIME[key](model, each) for each in nudged.evaluations]
            slope = math.fsum(share * rate for share, rate in zip(nudged.shares, paid, strict=True))
            if nudged.cost - small * slope <= optimal.cost + 2 * slack:
                slopes[key] = min(slopes[key], slope)
    for key in idle_rates:
        small = max(_FELT * slack / abs(slopes[key]), SMALLEST_NUMBER)
        with contextlib.suppress(ConvergenceError, InputError):
            solution = solve(nudged_models(model, small)[key])
            if solution.cost < optimal.cost + small * slopes[key] - 2 * slack:
                run = engine_for(model).run(solution.policy)
                if run.cost()[0] <= optimal.cost + 2 * slack:
                    slopes[key] = min(slopes[key], run.derivatives().get(key, math.inf))
    return slopes


def derivatives_text(
    optimum: Mapping[str, float],
    printed: Mapping[str, float],
    others: Mapping[str, Mapping[str, float]],
    is_mixed: bool = False,
) -> str:
    """Return a table of the slopes of the optimal cost, and of each of `others` by its label.

    The slopes of the optimal policy that was `printed` get a column only if they differ from the
    optimum's. If the optimum is mixed, that policy is its first.
    """
    columns = [("optimal", optimum), *others.items()]
    lines = ['"optimal" is the slope of the optimal cost.']
    if others:
        lines[0] += " Every other column holds its policy fixed."
    shared = (key for key in optimum if key in printed)
    differing = [
        key for key in shared if not math.isclose(optimum[key], printed[key], rel_tol=_SAME_SLOPE)
    ]
    if differing:
        columns.insert(1, ("first policy" if is_mixed else "policy above", printed))
        lines.append(
            f"The {'first policy' if is_mixed else 'policy'} printed above, held fixed, has "
            f"another slope in {', '.join(map(printable, differing))}."
        )
    rows = [["Derivative of the cost by", *(label for label, _ in columns)]]
    keys = dict.fromkeys(key for _, slopes in columns for key in slopes)
    for key in keys:
        rows.append([key, *(number(own[key], 6) if key in own else "-" for _, own in columns)])
    if any(len(slopes) < len(keys) for _, slopes in columns):
        lines.append('"-" marks a slope that is not defined.')
    return "\n".join([table(rows), *lines])
