"""mdpsolver's modified policy iteration, with its average-reward criterion."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import mdpsolver
import numpy as np

from benchmarks.encoding import encode
from benchmarks.job import Job, NoAnswerError
from benchmarks.problems import PEER_TOLERANCE, example

# Sweeps per policy: the best of 10, 30 and the default of 100, over the three models.
_SWEEPS = 30


def job(name: str) -> Job:
    problem = example(name)
    mdp = encode(problem)
    starts, matrix = mdp.starts, mdp.transitions
    tolerance = PEER_TOLERANCE * problem.known_cost / mdp.step_rate

    def split(items: list[Any], at: Any) -> list[Any]:
        return [items[first:last] for first, last in pairwise(at)]

    rewards = split((-mdp.cost).tolist(), starts)
    probabilities = split(split(matrix.data.tolist(), matrix.indptr), starts)
    columns = split(split(matrix.indices.tolist(), matrix.indptr), starts)

    def run() -> Any:
        model = mdpsolver.model()
        model.mdp(rewards=rewards, tranMatProbs=probabilities, tranMatColumns=columns)
        model.solve(criterion="average", tolerance=tolerance, parIterLim=_SWEEPS, parallel=False)
        return model.getValueVector()

    def facts(rewards_to_go: list[float]) -> dict[str, Any]:
        # It reports neither the average nor whether it converged. One more sweep tells both.
        values = -np.array(rewards_to_go)
        change = np.minimum.reduceat(mdp.cost + matrix @ values, starts[:-1]) - values
        if np.ptp(change) > 10 * tolerance:
            raise NoAnswerError("stopped before it converged")
        return {"cost": float((change.min() + change.max()) / 2 * mdp.step_rate)}

    return Job(run, facts)
