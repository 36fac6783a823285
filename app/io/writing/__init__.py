"""Writing files whole or not at all, and results for other programs."""
