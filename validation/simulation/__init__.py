"""The simulator, which restates the dynamics and shares no code with the solver."""
