"""Settings for the whole suite."""

import gc
import os

import pytest

# The oracles solve many tiny systems, on which threads only contend. This precedes numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    # Each full collection would walk every library and every test, for a tenth of the run's time.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


@pytest.fixture
def general_engine(monkeypatch):
    """Send the models with one lead time to the general engine too."""
    monkeypatch.setattr("qrgap.ctmc.transit.dynamics.transit_dynamics", lambda model: None)
