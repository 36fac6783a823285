"""Settings for the whole suite."""

import os

# The oracles solve many tiny systems, on which threads only contend. This precedes numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
