"""Rates that lie twelve powers of ten apart still give a proof that the exact verifier accepts."""

import pytest

import qrgap
from benchmarks.stress import trial
from support.systems import random_system


@pytest.mark.parametrize("seed", [213, 320, 328, 908, 982, 1216, 1671, 1737, 1844])
def test_a_stiff_model_ends_in_a_certificate(seed):
    ending, details = trial.trial(seed, supply=True)
    assert ending in (trial.VERIFIED, trial.WIDE), details


@pytest.mark.parametrize("seed", [52, 314, 364, 472, 568])
def test_a_stiff_system_ends_in_a_certificate(seed, tmp_path):
    found = qrgap.solve(random_system(seed, (1e-6, 1, 1e6)))
    qrgap.save_certificate(found, tmp_path / "proof.json")
    assert "Proved" in qrgap.verify(tmp_path / "proof.json")
    assert found.upper_bound - found.lower_bound <= 1e-6 * found.cost
