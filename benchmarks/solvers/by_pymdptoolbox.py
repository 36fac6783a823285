"""pymdptoolbox's relative value iteration, on sparse matrices."""

from __future__ import annotations

import warnings

import numpy as np
from mdptoolbox.mdp import RelativeValueIteration
from scipy.sparse import SparseEfficiencyWarning

from benchmarks.encoding import encode
from benchmarks.job import Job, NoAnswerError
from benchmarks.problems import PEER_TOLERANCE, example

# Its check of the input takes about this many bytes for each pair of states.
_BYTES_PER_PAIR = 25


def job(name: str, max_iterations: int = 10_000_000, max_memory: float = 4e9) -> Job:
    problem = example(name)
    mdp = encode(problem)
    if (needed := _BYTES_PER_PAIR * mdp.states**2) > max_memory:
        raise NoAnswerError(f"too large: needs about {needed / 1e9:.2g} GB")
    # Every state must have every action, so a state with one choice has it twice.
    actions = (mdp.starts[:-1], mdp.starts[1:] - 1)
    transitions = [mdp.transitions[rows] for rows in actions]
    rewards = np.column_stack([-mdp.cost[rows] for rows in actions])
    tolerance = PEER_TOLERANCE * problem.known_cost / mdp.step_rate

    def run() -> float:
        with warnings.catch_warnings(action="ignore", category=SparseEfficiencyWarning):
            solver = RelativeValueIteration(transitions, rewards, tolerance, max_iterations)
        solver.run()
        if solver.iter >= max_iterations:
            raise NoAnswerError(f"at its cap of {max_iterations:,} iterations")
        return float(-solver.average_reward * mdp.step_rate)

    return Job(run, lambda cost: {"cost": cost})
