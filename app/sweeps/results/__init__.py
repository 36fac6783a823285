"""A finished sweep: as a DataFrame, read back from its file, summarized, or set in LaTeX."""
