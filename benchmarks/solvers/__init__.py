"""One module per solver, each with a function `job`.

A peer's job is timed from the moment that its input is ready, in the form that it takes, until it
has the cost. Writing the model out as an MDP is not charged to it.
"""
