"""Why a policy loses: its excess cost, split by place and by kind of mistake."""

from __future__ import annotations

from dataclasses import dataclass, field

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.mistakes import KINDS, WRONG_ACTION, WRONG_SUPPLIER, Mistake
from qrgap.ctmc.systems.families import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.ranges import Ranges, ranges_of


@dataclass(frozen=True)
class Explanation(Displayed):
    """A policy's excess cost, and the mistakes that add up to it, the costliest first.

    Attributes
    ----------
    cost, optimal_cost, excess_cost : float
    mistakes : tuple
        Each has its `kind` and its `cost`, and says where and how often it is made.
    phases : tuple of str
        The model's phases. A `System` has none.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> why = qrgap.explain(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    >>> why.mistakes[0].phase, why.mistakes[0].kind
    ('available', 'too early')
    """

    cost: float
    optimal_cost: float
    excess_cost: float
    mistakes: tuple[Mistake, ...]
    phases: tuple[str, ...]  # Empty for a `System`.
    _ranges: Ranges | None = field(default=None, repr=False, compare=False, kw_only=True)
    _has_transfers: bool = field(default=False, repr=False, compare=False, kw_only=True)

    @property
    def by_phase(self) -> dict[str, float]:
        """The excess cost that arises in each phase."""
        return {p: sum((m.cost for m in self.mistakes if m.phase == p), 0.0) for p in self.phases}

    @property
    def by_kind(self) -> dict[str, float]:
        """The excess cost of each kind of mistake."""
        kinds = *KINDS, WRONG_SUPPLIER if self.phases and not self._has_transfers else WRONG_ACTION
        return dict.fromkeys(kinds, 0.0) | self._totals("kind")

    @property
    def by_action(self) -> dict[str, float]:
        """For a `System` or a `Network`, the excess cost of each missed or misused action."""
        return self._totals("action")

    @property
    def by_event(self) -> dict[str, float]:
        """For a `System` or a `Network`, the excess cost of the decisions after each event."""
        return self._totals("event")

    def _totals(self, key: str) -> dict[str, float]:
        totals: dict[str, float] = {}
        for mistake in self.mistakes:
            if (name := getattr(mistake, key)) is not None:
                totals[name] = totals.get(name, 0.0) + mistake.cost
        return totals

    def _card(self) -> Card:
        from qrgap.policies.text.cards import explanation_card

        return explanation_card(self)


def explain(model: AnySystem, policy: Wanted = "best-qr") -> Explanation:
    """Split the excess cost of a policy by kind of mistake, and by phase or by event and action.

    The parts add up to the excess within 1e-8 of the policy's cost, unless that cost is itself
    below rounding.

    Parameters
    ----------
    model : Model, Network or System
    policy : policy, name or MethodResult
        As for `evaluate`. A `System` has no best rule, so it needs one. For a `Network`, the
        default stands for "sharing-rule".

    Returns
    -------
    Explanation

    Raises
    ------
    ConvergenceError
        If rounding keeps the parts from adding up.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> why = qrgap.explain(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    >>> {phase: round(cost, 2) for phase, cost in why.by_phase.items()}
    {'available': 0.97, 'unavailable': 0.25}
    """
    engine, shares = engine_for(model), isinstance(model, Network)
    policy = "sharing-rule" if shares and policy == "best-qr" else policy
    run = engine.run(resolve(model, policy))
    (cost, bounds), (found, solved) = run.cost(), run.regrets()
    optimum = solved.outcome
    # A choice that ties with the optimal one is no mistake.
    mistakes = [mistake for mistake in found if mistake.cost > 1e-13 * cost > 0]
    optimal_cost = optimum.bounds.clip(optimum.gain)
    excess = max(0.0, cost - optimal_cost)
    total = sum(mistake.cost for mistake in mistakes)
    if abs(total - excess) > 1e-8 * cost + optimum.bounds.width + bounds.width:
        raise ConvergenceError(
            f"Rounding spoils the explanation: its parts add up to {total:.10g}, and the excess "
            f"cost is {excess:.10g}. The gap itself is not affected.",
            optimum.bounds.lower,
            optimum.bounds.upper,
        )
    mistakes.sort(key=lambda mistake: -mistake.cost)
    phases = model.phase_names if isinstance(model, Model | Network) else ()
    ranges = ranges_of(model, solved.range_ends)
    excess = excess if mistakes else 0.0
    return Explanation(
        cost, optimal_cost, excess, tuple(mistakes), phases, _ranges=ranges, _has_transfers=shares
    )
