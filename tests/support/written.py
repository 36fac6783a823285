"""Systems and policies whose graphs and exports are checked."""

import contextlib

import numpy as np

import qrgap
from support.systems import Literal, Refused, random_system


def solvable_systems(seeds):
    """Return the definition and the cost of each random system that has one least cost."""
    found = {}
    for seed in seeds:
        with contextlib.suppress(Refused):
            literal = Literal(random_system(seed))
            costs = list(literal.least_costs().values())
            if max(costs) - min(costs) < 1e-9:
                found[f"seed {seed}"] = literal, costs[0]
    return found


def awkward_system():
    """Return a system whose names are markup, or those of a file's own columns."""
    odd = '=<"50%s"> & $x$'
    return qrgap.System(
        variables={
            "probability": range(6),
            "probability (variable)": range(1),
            odd: range(-1, 1),
            "width": range(7, 8),
        },
        events=[
            qrgap.Event("idle", rate=2, to=lambda s: {"probability": s.probability - 1}),
            qrgap.Event("<b>", rate=lambda s: 2 + s[odd], to=lambda s: {odd: -1 - s[odd]}, cost=1),
        ],
        actions=[
            qrgap.Action("cost", step={"probability": 1}, fixed_cost=9, most=3),
            qrgap.Action("source", step={"probability": 1}, unit_cost=99),
        ],
        cost_rate=lambda s: s.probability,
        rests=lambda s: s.probability >= 1,
    )


def both_suppliers():
    """Return a policy for a `Model` that orders from both suppliers at once."""
    return qrgap.FunctionPolicy(
        lambda s: {
            "primary": np.where(s.available, 2, 0) * (s.stock == 0),
            "secondary": 1 * (s.stock == 0),
        }
    )
