"""Each peer is given the same problem as qrgap, and says so when it meets one of its limits."""

import importlib

import numpy as np
import pytest

import qrgap
from benchmarks.encoding import encode
from benchmarks.job import NoAnswerError
from benchmarks.problems import PEER_TOLERANCE, example, example_keys
from benchmarks.sections.peers import PEERS

LIBRARIES = {
    "by_quantecon": "quantecon",
    "by_storm": "stormpy",
    "by_highs": "scipy",
    "by_mdpsolver": "mdpsolver",
    "by_pymdptoolbox": "mdptoolbox",
}


def answer(peer, name, **limits):
    module, options = PEERS[peer]
    pytest.importorskip(LIBRARIES[module])
    job = importlib.import_module(f"benchmarks.solvers.{module}").job(name, **options, **limits)
    return job.facts(job.run())["cost"]


@pytest.mark.parametrize("compact", [False, True])
def test_every_row_is_a_distribution_and_every_state_has_one(compact):
    mdp = encode(example("small"), compact=compact)
    assert mdp.transitions.min() >= 0
    assert np.allclose(mdp.transitions.sum(axis=1), 1, rtol=0, atol=1e-15)
    assert np.diff(mdp.starts).min() >= 1


# The small model's optimum keeps no safety stock, so only the medium one orders ahead of need.
@pytest.mark.parametrize("name", ["small", "medium"])
@pytest.mark.parametrize("peer", PEERS)
def test_peer_agrees_with_qrgap(peer, name):
    ours = qrgap.solve(qrgap.Model(**example_keys(name))).cost
    assert answer(peer, name) == pytest.approx(ours, rel=PEER_TOLERANCE)


@pytest.mark.parametrize("peer", ["QuantEcon", "HiGHS, simplex", "pymdptoolbox"])
def test_peer_at_its_iteration_cap_gives_no_answer(peer):
    with pytest.raises(NoAnswerError, match="at its cap"):
        answer(peer, "small", max_iterations=2)


def test_model_too_large_for_pymdptoolbox_is_not_started():
    with pytest.raises(NoAnswerError, match="too large"):
        answer("pymdptoolbox", "large", max_memory=1e8)
