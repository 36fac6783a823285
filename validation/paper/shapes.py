"""The non-Markov study: the rules chosen for exponential times, simulated under other times.

A *shape* is a family of distributions, with a coefficient of variation. The supplier's up and down
times both take the shape, and keep their means. The rules of one instance and shape meet the same
outages and demands. The optimum under other times is unknown, so no gap is given.
"""

from __future__ import annotations

from dataclasses import dataclass

from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.validation.paper.instances import Instance, SolvedInstance
from qrgap.validation.simulation.durations import Duration
from qrgap.validation.simulation.results import Estimate
from qrgap.validation.simulation.runs import simulate

# One for each rate of shortages. The lowest demand gives the most outages per simulated event.
STUDIED = (Instance(100, 1, 144, 12), Instance(100, 9, 144, 12), Instance(100, 27, 144, 12))
# Algorithm 1's rule is left out: on these instances it is the optimal one, or nearly.
RULES = ("optimal", "naive", "traditional")
SHAPES = (
    Duration("deterministic"),
    *(Duration(kind, 0.5) for kind in ("gamma", "lognormal", "weibull")),
    Duration("exponential"),
    *(Duration(kind, 2) for kind in ("gamma", "lognormal", "weibull")),
)
YEARS = 10_000


@dataclass(frozen=True, eq=False)
class Simulated:
    """A rule's cost under one shape, and its `excess` over the first of `RULES` under that shape.

    That first rule is the best one for exponential times, and has no excess.
    """

    instance: Instance
    shape: Duration
    method: str
    rule: QRPolicy
    exponential_cost: float
    cost: Estimate
    excess: Estimate | None


def simulate_shape(solved: SolvedInstance, shape: Duration, seed: int) -> list[Simulated]:
    """Simulate each of `RULES` on one instance, with up and down times of `shape`."""
    rules = {name: solved.rule(name) for name in RULES}
    run = simulate(solved.optimal.model, rules, seed=seed, horizon=YEARS, up=shape, down=shape)
    return [
        Simulated(solved.instance, shape, name, rules[name], solved.gaps[name].cost, cost, excess)
        for name, cost, excess in zip(RULES, run.policies, (None, *run.differences), strict=True)
    ]
