"""Independent checks. Only this package restates the dynamics, on purpose."""
