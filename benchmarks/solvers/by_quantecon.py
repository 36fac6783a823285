"""QuantEcon's policy iteration, on sparse state-action pairs."""

from __future__ import annotations

import numpy as np
from quantecon.markov import DiscreteDP

from benchmarks.encoding import encode
from benchmarks.job import Job, NoAnswerError
from benchmarks.problems import example

# It has no average-cost criterion. Nearer to 1, rounding makes it cycle on the large model.
_DISCOUNT = 1 - 1e-9


def job(name: str, max_iterations: int = 2_000) -> Job:
    mdp = encode(example(name), compact=True)
    # Dividing an instant step's row by the discount exempts it from discounting.
    mdp.transitions.data /= np.repeat(
        np.where(mdp.is_tick, 1.0, _DISCOUNT), np.diff(mdp.transitions.indptr)
    )
    action = np.arange(len(mdp.state)) - mdp.starts[mdp.state]
    reward = -mdp.cost

    def run() -> float:
        program = DiscreteDP(reward, mdp.transitions, _DISCOUNT, mdp.state, action)
        result = program.solve("policy_iteration", max_iter=max_iterations)
        if result.num_iter >= max_iterations:
            raise NoAnswerError(f"at its cap of {max_iterations:,} iterations")
        return float(-result.v[0] * (1 - _DISCOUNT) * mdp.tick_rate)

    return Job(run, lambda cost: {"cost": cost})
