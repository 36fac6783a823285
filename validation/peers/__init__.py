"""General MDP solvers, as checks of the optimum."""
