"""Three general solvers, each given an explicit MDP as plain arrays.

Each runs in a process of its own, with this module as the program, because compiled solvers can be
neither interrupted nor kept from printing. Costs arrive scaled so that the optimum is about 1.

A *choice* is a state and one of its actions. `moves` has each choice's transition probabilities as
a row, `costs` its cost per step, and `starts` each state's first choice, and then their number.
"""

from __future__ import annotations

import importlib
import os
import pickle
import signal
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

PRECISION = 1e-8
MAX_ITERATIONS = 1_000_000
_GRACE_SECONDS = 5  # Past its time limit, after which a peer ends even if its parent was killed.


class NoAnswer(Exception):
    """A peer ended without an optimum. The arguments are a status and the reason."""


def by_toolbox(
    stacked: sparse.csr_matrix, costs: NDArray[np.float64], max_iterations: int
) -> float:
    """Return the least cost per step by pymdptoolbox's relative value iteration.

    `stacked` has each action's transition matrix in turn, and `costs` is by state and action.
    """
    from mdptoolbox.mdp import RelativeValueIteration

    states = len(costs)
    matrices = [stacked[first : first + states] for first in range(0, stacked.shape[0], states)]
    solver = RelativeValueIteration(matrices, -costs, PRECISION, max_iterations)
    solver.run()
    # At its cap it stops without a word, and reports whatever it has.
    if solver.iter >= max_iterations:
        raise NoAnswer("iteration cap", f"no convergence in {max_iterations:,} iterations")
    return -float(solver.average_reward)


def by_highs(
    moves: sparse.csr_matrix, costs: NDArray[np.float64], starts: NDArray[np.int64]
) -> float:
    """Return the least cost per step as a linear program in the frequencies of the choices."""
    from scipy.optimize import linprog

    choices, states = moves.shape
    leaving = sparse.csr_matrix((np.ones(choices), np.arange(choices), starts), (states, choices))
    # Frequencies sum to a large total, or rare and costly ones would be within the tolerance of 0.
    total = 1e6
    # The last balance follows from the others.
    matrix = sparse.vstack([(leaving - moves.T)[:-1], np.ones((1, choices))])
    sides = np.append(np.zeros(states - 1), total)
    if moves.data.min() <= 1e-9:
        raise NoAnswer("imprecise", "it would take probabilities below 1e-9 for 0")
    # The first is the fastest. The last can prove an optimum of 0 beside large costs.
    for method, scale in (("highs-ipm", 1.0), ("highs-ds", 1.0), ("highs-ds", 1e-3)):
        # The interior point method needs under 100 iterations, or else may circle without end.
        options = {"maxiter": 1000} if method == "highs-ipm" else {}
        found = linprog(costs * scale, A_eq=matrix, b_eq=sides, method=method, options=options)
        if found.status == 0:
            return float(found.fun) / scale / total
    raise NoAnswer("iteration cap" if found.status == 1 else "failed", found.message)


def by_storm(
    moves: sparse.csr_matrix, costs: NDArray[np.float64], starts: NDArray[np.int64]
) -> float:
    """Return the least cost per step as Storm's long-run average reward."""
    import stormpy
    from stormpy import datastructures, models

    entries = moves.tocoo()
    builder = datastructures.SparseMatrixBuilder(
        force_dimensions=False, has_custom_row_grouping=True
    )
    builder.add_next_values(
        *(array.tolist() for array in (entries.row, entries.col, entries.data, starts[:-1]))
    )
    labels = models.StateLabeling(moves.shape[1])
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    rewards = {"cost": models.SparseRewardModel(optional_state_action_reward_vector=costs.tolist())}
    model = models.SparseMdp(models.SparseModelComponents(builder.build(), labels, rewards))
    (question,) = stormpy.parse_properties('R{"cost"}min=? [LRA]')
    return float(stormpy.model_checking(model, question)[0])


class Peer(NamedTuple):
    """A solver, the module and package that it needs, and the most states that it is given."""

    solve: Callable[..., float]
    module: str
    package: str
    oldest: str  # The first version of the package that serves.
    max_states: int

    @property
    def requirement(self) -> str:
        """The package and its versions, quoted for pip in any shell."""
        return f'"{self.package}>={self.oldest}"'


PEERS = {
    # pymdptoolbox's check of the input takes memory that is quadratic in the states.
    "pymdptoolbox": Peer(by_toolbox, "mdptoolbox", "pymdptoolbox", "4.0b3", 5_000),
    "HiGHS": Peer(by_highs, "scipy", "scipy", "1.12", 100_000),
    "Storm": Peer(by_storm, "stormpy", "stormpy", "2", 100_000),
}


def _solve(peer: Peer, arguments: tuple[object, ...]) -> float:
    """Run a peer, or raise NoAnswer with a remedy if its package is broken."""
    loaded = False
    try:
        importlib.import_module(peer.module)
        loaded = True
        return peer.solve(*arguments)
    except Exception as error:  # A package built for another numpy can raise anything on import.
        if loaded and not isinstance(error, ImportError | AttributeError):
            raise
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise NoAnswer(
            "failed",
            f"{peer.package} is broken or of another version ({cause}). Version {peer.oldest} or "
            f"later is needed: pip install --force-reinstall {peer.requirement}",
        ) from None


def _serve() -> None:
    """Read a job from standard input, and write its outcome to standard output."""
    name, arguments, seconds = pickle.load(sys.stdin.buffer)
    if hasattr(signal, "alarm"):
        signal.alarm(int(seconds) + _GRACE_SECONDS)
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # What the peer prints must not mix with the answer.
        try:
            pickle.dump(_solve(PEERS[name], arguments), answer)
        except NoAnswer as reason:
            pickle.dump(reason.args, answer)


if __name__ == "__main__":
    _serve()
