"""The fast path: the optimum where the state is (stock, phase)."""
