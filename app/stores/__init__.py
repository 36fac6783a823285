"""A table of drugs in one store: reading it, tuning a pooled policy, and the result."""
