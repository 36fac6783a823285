"""The fast path: chains whose state is (stock, phase), with stock falling by 1."""
