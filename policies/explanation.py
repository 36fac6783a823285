"""Why a policy loses: its excess cost, split by phase and by kind of mistake.

The excess is the sum, over the policy's decisions, of how often each is taken times its regret
against the optimal relative values. Those values are computed on a grid
that covers the policy's highest stock, since with a flat extension the parts would not add up.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

from qrgap.ctmc.decisions import decisions_of
from qrgap.ctmc.display import Displayed
from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.ladder.dynamics import RECOVERY, WAIT
from qrgap.ctmc.ladder.pricing import TOLERANCE, price
from qrgap.ctmc.ladder.regret import Difference, differences
from qrgap.ctmc.numerics.bounds import PADDING
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.ladder.bellman import sweep
from qrgap.mdp.ladder.menu import full_menu
from qrgap.mdp.ladder.ties import least_ordering
from qrgap.mdp.optimum import optimize
from qrgap.policies.named import Wanted, resolve

KINDS = ("too late", "too early", "too little", "too much", "wrong supplier")


@dataclass(frozen=True)
class Mistake:
    """One kind of mistake in one phase.

    Attributes
    ----------
    phase : str
        The phase in which the decision is taken.
    kind : str
        "too late" waits where the optimum orders, and "too early" is the reverse. Where both
        order, it is "wrong supplier" if they differ in that, else "too little" or "too much".
    on_recovery : bool
        Whether the decision follows a recovery, as a rule's top-up does.
    rate : float
        How often the mistake is made, per unit of time.
    cost : float
        What it costs per unit of time.
    """

    phase: str
    kind: str
    on_recovery: bool
    rate: float
    cost: float


@dataclass(frozen=True)
class Explanation(Displayed):
    """A policy's excess cost, and the mistakes that add up to it, the costliest first."""

    cost: float
    optimal_cost: float
    excess_cost: float
    mistakes: tuple[Mistake, ...]
    phases: tuple[str, ...]

    @property
    def by_phase(self) -> dict[str, float]:
        """The excess cost that arises in each phase."""
        return {p: sum((m.cost for m in self.mistakes if m.phase == p), 0.0) for p in self.phases}

    @property
    def by_kind(self) -> dict[str, float]:
        """The excess cost of each kind of mistake."""
        return {k: sum((m.cost for m in self.mistakes if m.kind == k), 0.0) for k in KINDS}


def _kind(each: Difference) -> str:
    if WAIT in (each.choice, each.reference):
        return "too late" if each.choice == WAIT else "too early"
    if each.choice & 1 != each.reference & 1:
        return "wrong supplier"
    return "too little" if each.choice < each.reference else "too much"


def explain(model: Model, policy: Wanted = "best-qr") -> Explanation:
    """Split the excess cost of a policy by phase and by kind of mistake.

    The parts add up to the excess within 1e-8 of the policy's cost, unless that cost is itself
    below rounding.
    """
    priced = price(model, decisions_of(model, resolve(checked_model(model), policy)))
    d = priced.dynamics
    optimum, _ = optimize(d, tolerance=TOLERANCE / 4, least_top=priced.decisions.top)
    greedy = replace(optimum, policy=sweep(d, full_menu(d), optimum.values).greedy)
    best = least_ordering(d, greedy, optimum.bounds.padded(PADDING * TOLERANCE).upper)
    found = differences(d, priced.decisions, priced.distribution(), best, optimum.values)
    groups: dict[tuple[str, str, bool], list[Difference]] = defaultdict(list)
    for each in found:
        groups[model.phase_names[each.phase], _kind(each), each.layer == RECOVERY].append(each)
    mistakes = [
        Mistake(*key, sum(each.rate for each in group), cost)
        for key, group in groups.items()
        # A choice that ties with the optimal one is no mistake.
        if (cost := sum(each.regret for each in group)) > 1e-13 * priced.cost > 0
    ]
    optimal_cost = optimum.bounds.clip(optimum.gain)
    excess = max(0.0, priced.cost - optimal_cost)
    total = sum(mistake.cost for mistake in mistakes)
    if abs(total - excess) > 1e-8 * priced.cost + optimum.bounds.width + priced.bounds.width:
        raise ConvergenceError(
            f"Rounding spoils the explanation: its parts add up to {total:.10g}, and the excess "
            f"cost is {excess:.10g}. The gap itself is not affected.",
            optimum.bounds.lower,
            optimum.bounds.upper,
        )
    mistakes.sort(key=lambda mistake: -mistake.cost)
    return Explanation(
        priced.cost, optimal_cost, excess if mistakes else 0.0, tuple(mistakes), model.phase_names
    )
