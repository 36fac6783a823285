"""Many models at once: sweeps, and the paper's tables and figures."""
