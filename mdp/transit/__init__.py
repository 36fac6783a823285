"""The fast path for a model with one exponential lead time."""
