"""Three systems that have no keys, each with the best rule of a class and its proved gap.

Rates are per year, and demand that finds no stock is lost, at 50 a unit.
"""

import numpy as np

import qrgap
from qrgap import Action, Event, System


def one_less(s):
    return {"stock": np.maximum(s.stock - 1, 0)}


shortages = [
    Event("demand", rate=144, to=one_less, cost=lambda s: 50 * (s.stock == 0)),
    Event("outage", rate=lambda s: 2 * s.up, to={"up": 0}),
    Event("recovery", rate=lambda s: 6 * (1 - s.up), to={"up": 1}),
]
# A secondary supplier that can itself be down, six times as often during a shortage. The rule
# restocks to one level from either supplier.
fragile = System(
    variables={"stock": range(151), "up": range(2), "backup": range(2)},
    events=[
        *shortages,
        Event("backup fails", rate=lambda s: (6 - 5 * s.up) * s.backup, to={"backup": 0}),
        Event("backup returns", rate=lambda s: 12 * (1 - s.backup), to={"backup": 1}),
    ],
    actions=[
        Action("primary", step={"stock": 1}, when=lambda s: s.up == 1),
        Action("secondary", step={"stock": 1}, when=lambda s: s.backup == 1, fixed_cost=100),
    ],
    cost_rate=lambda s: s.stock,
)


def one_level(s, level, point):
    missing, low = np.maximum(level - s.stock, 0), s.stock <= point
    return {"primary": s.up * missing, "secondary": (1 - s.up) * s.backup * low * missing}


best = qrgap.best_in_class(fragile, one_level, {"level": range(40, 100), "point": range(20)})
print(best.parameters, best.proved, f"{best.gap:.2%}")


# Finding a source takes a week on average, at 2,000 a year in staff time, and brings 40 units for
# a cost of 20. The rule starts a search when stock is low, and never calls one off.
def delivered(s):
    return {"seeking": 0, "stock": np.minimum(s.stock + 40, 150)}


search = System(
    variables={"stock": range(151), "up": range(2), "seeking": range(2)},
    events=[*shortages, Event("found", rate=lambda s: 52 * s.seeking, to=delivered, cost=20)],
    actions=[
        Action("primary", step={"stock": 1}, when=lambda s: s.up == 1),
        Action("seek", step={"seeking": 1}),
        Action("give up", step={"seeking": -1}),
    ],
    cost_rate={"holding": lambda s: s.stock, "staff": lambda s: 2000 * s.seeking},
)


def seek_when_low(s, level, point):
    return {
        "primary": s.up * np.maximum(level - s.stock, 0),
        "seek": (s.up == 0) & (s.seeking == 0) & (s.stock <= point),
    }


best = qrgap.best_in_class(search, seek_when_low, {"level": range(20, 80), "point": range(20)})
print(best.parameters, best.proved, f"{best.gap:.2%}")

# The secondary supplier sells up to a quota of 20 units, which it renews about monthly. The rule
# takes all that is left of the quota once stock is low.
rationed = System(
    variables={"stock": range(151), "up": range(2), "quota": range(21)},
    events=[*shortages, Event("renewal", rate=12, to={"quota": 20})],
    actions=[
        Action("primary", step={"stock": 1}, when=lambda s: s.up == 1),
        Action("secondary", step={"stock": 1, "quota": -1}, fixed_cost=10),
    ],
    cost_rate=lambda s: s.stock,
)


def take_all(s, level, point):
    return {
        "primary": s.up * np.maximum(level - s.stock, 0),
        "secondary": np.where((s.up == 0) & (s.stock <= point), s.quota, 0),
    }


best = qrgap.best_in_class(rationed, take_all, {"level": range(20, 60), "point": range(30)})
print(best.parameters, best.proved, f"{best.gap:.2%}")
