"""How the gap of Algorithm 1 varies with the settings that the paper leaves unstated.

Algorithm 1 is the paper's local search for a (Q1,Q2,R1) rule, whose step shrinks by the factor `p`.
A *gap* is a rule's cost over the optimal cost, less 1. ⌊EOQ⌋, the economic order quantity rounded
down, is the naive rule's Q2.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

from qrgap.ctmc.systems.model import Model
from qrgap.mdp.unproved import unproved_cost_of
from qrgap.policies.gap import PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.heuristic import heuristic
from qrgap.validation.paper.instances import Instance, SolvedInstance


class Setting(NamedTuple):
    """Algorithm 1's options, with the start and the step in terms of ⌊EOQ⌋.

    `objective` names the cost that is minimized. `unit_step` asks for a last pass with a step of 1.
    """

    start: str = "(1, EOQ, EOQ)"
    step: str = "EOQ/10"
    p: float = 0.5
    objective: str = "exact"
    unit_step: bool = True


SETTINGS = (
    *itertools.starmap(
        Setting,
        itertools.product(("(1, EOQ, 0)", "(1, EOQ, EOQ)"), ("EOQ", "EOQ/10"), (0.1, 0.5, 0.8)),
    ),
    Setting(start="(1, 1, 0)"),
    Setting(unit_step=False),
    Setting(objective="printed"),
    Setting(objective="approximate"),
)


@dataclass(frozen=True, eq=False)
class HeuristicRun:
    """Where Algorithm 1 ends on one instance, and the true gap of that rule."""

    setting: Setting
    instance: Instance
    rule: QRPolicy
    gap: PolicyGap
    evaluations: int


def run_settings(solved: SolvedInstance) -> list[HeuristicRun]:
    """Run Algorithm 1 on one instance under each setting."""
    model, eoq = solved.optimal.model, solved.rule("naive").q2
    cached_cost = functools.cache(unproved_cost_of(model))

    def exact(_: Model, rule: QRPolicy) -> float:
        """The exact objective, with one cache for all the settings."""
        return cached_cost(rule)

    starts = {"(1, EOQ, 0)": (1, eoq, 0), "(1, EOQ, EOQ)": (1, eoq, eoq), "(1, 1, 0)": (1, 1, 0)}
    steps = {"EOQ": eoq, "EOQ/10": eoq // 10}
    runs = []
    for setting in SETTINGS:
        found = heuristic(
            model,
            start=starts[setting.start],
            step=steps[setting.step],
            p=setting.p,
            objective=exact if setting.objective == "exact" else setting.objective,
            unit_step=setting.unit_step,
        )
        gap = solved.gap_of(found.policy)
        runs.append(HeuristicRun(setting, solved.instance, found.policy, gap, found.evaluations))
    return runs
