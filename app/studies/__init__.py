"""Many models at once: sweeps, fits to records, stores, and the paper's tables."""
