"""The general engine's shortcuts for large systems give what the long way gives."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

import qrgap
from qrgap.ctmc.general.markov import SparseChain, sole_root
from qrgap.ctmc.tables import transitions as events
from qrgap.ctmc.tables.arrays import NONE


def test_a_sole_root_is_reached_from_every_state():
    random, found = np.random.default_rng(0), []
    for _ in range(200):
        size = int(random.integers(1, 12))
        first = np.append(0, random.choice(4, size, p=[0.05, 0.35, 0.3, 0.3]).cumsum())
        to, rate = random.integers(size, size=first[-1], dtype=np.int32), np.ones(first[-1])
        order = random.permutation(size).astype(np.int32)
        root = sole_root(SparseChain(first, to, rate, np.zeros(size, complex)), order)
        found.append(root != NONE)
        if root != NONE:
            backward = sparse.csr_matrix((rate, to, first), shape=(size, size)).T
            assert len(breadth_first_order(backward, root, return_predecessors=False)) == size
    assert 100 < sum(found) < 200


def two_rings(length):
    """Two circles of states that never meet. One costs 1 and the other 2."""
    onward = qrgap.Event("onward", 1, lambda s: {"place": (s.place + 1) % length})
    variables = {"ring": range(2), "place": range(length)}
    return qrgap.System(variables, [onward], [], cost_rate=lambda s: 1 + s.ring)


def test_a_second_closed_class_is_found_in_a_large_system():
    with pytest.raises(qrgap.InputError, match="depends on where the system starts"):
        qrgap.solve(two_rings(3000))


def test_transitions_fit_up_to_the_limit_and_no_further(monkeypatch):
    monkeypatch.setattr(events, "MAX_TRANSITIONS", 3000)
    with pytest.raises(qrgap.InputError, match="depends on where the system starts"):
        qrgap.solve(two_rings(1500))
    monkeypatch.setattr(events, "MAX_TRANSITIONS", 2999)
    with pytest.raises(qrgap.InputError, match="more than 2,999 pairs"):
        qrgap.solve(two_rings(1500))
