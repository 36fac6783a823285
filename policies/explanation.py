"""Why a policy loses: its excess cost, split by place and by kind of mistake.

A *mistake* is a group of decisions that differ from the optimal ones, with what they cost per unit
of time. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.mistakes import ABOVE_THE_TARGET, KINDS, WRONG_ACTION, WRONG_SUPPLIER, Mistake
from qrgap.ctmc.numerics.formatting import number, printable, table
from qrgap.ctmc.record import QR_RULE
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.text.caveats import brief_phase_caveats

_NUMBER_COLUMNS = ("Times per unit of time", "Cost", "Share")
# Shares of the policy's cost: a mistake below the first is a tie, and the mistakes must add up to
# the excess cost within the second.
_TIE, _ROUNDING = 1e-13, 1e-8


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
    _caveats: tuple[str, ...] = field(default=(), repr=False, compare=False, kw_only=True)
    _has_transfers: bool = field(default=False, repr=False, compare=False, kw_only=True)

    @property
    def by_phase(self) -> dict[str, float]:
        """The excess cost that arises in each phase."""
        return dict.fromkeys(self.phases, 0.0) | self._totals("phase")

    @property
    def by_kind(self) -> dict[str, float]:
        """The excess cost of each kind of mistake."""
        acts_only_by_ordering = self.phases and not self._has_transfers
        kinds = *KINDS, WRONG_SUPPLIER if acts_only_by_ordering else WRONG_ACTION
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
        """Return the cost of the mistakes, summed by their value of the field `key`."""
        totals: dict[str, float] = {}
        for mistake in self.mistakes:
            if (name := getattr(mistake, key)) is not None:
                totals[name] = totals.get(name, 0.0) + mistake.cost
        return totals

    def _card(self) -> Card:
        """Return what is printed: a headline, the table of mistakes, and the caveats."""
        if not self.mistakes:
            headline = ["The policy makes no mistake that costs more than rounding error."]
            return Card(headline=headline, notes=self._caveats)
        rows = explanation_rows(self)
        return Card(
            headline=[f"Why the policy costs {number(self.excess_cost, 6)} more than the optimum:"],
            rows=rows,
            text_columns=len(rows[0]) - len(_NUMBER_COLUMNS),
            notes=self._caveats,
        )


def explain(model: AnySystem, policy: Wanted = "best-qr") -> Explanation:
    """Split the excess cost of a policy by kind of mistake, and by phase or by event and action.

    The parts add up to the excess within 1e-8 of the policy's cost, unless that cost is itself
    below rounding.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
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
    record = record_of(model)
    if policy == QR_RULE and record.rule is not None:
        policy = record.rule
    run = engine_for(model).run(resolve(model, policy))
    cost, bounds = run.cost()
    regrets = run.regrets()
    optimum = regrets.optimum.outcome
    mistakes = [each for each in regrets.mistakes if cost > 0 and each.cost > _TIE * cost]
    optimal_cost = optimum.bounds.clip(optimum.gain)
    excess = max(0.0, cost - optimal_cost)
    total = sum(mistake.cost for mistake in mistakes)
    if abs(total - excess) > _ROUNDING * cost + optimum.bounds.width + bounds.width:
        raise ConvergenceError(
            f"Rounding spoils the explanation: its parts add up to {total:.10g}, and the excess "
            f"cost is {excess:.10g}. The gap itself is not affected.",
            optimum.bounds.lower,
            optimum.bounds.upper,
        )
    mistakes.sort(key=lambda mistake: -mistake.cost)
    ranges = regrets.optimum.ranges()
    caveats = [] if ranges is None else ranges.sentences()
    if mistakes:
        caveats += brief_phase_caveats(record)
    return Explanation(
        cost,
        optimal_cost,
        excess if mistakes else 0.0,
        tuple(mistakes),
        record.phase_names,
        _caveats=(*caveats, *record.assumptions),
        _has_transfers=bool(record.sites),
    )


def mistake_text(mistake: Mistake) -> str:
    """Return how a policy errs, in words that follow "orders"."""
    kind = "from the wrong supplier" if mistake.kind == WRONG_SUPPLIER else mistake.kind
    return f"{kind}, on recovery" if mistake.on_recovery else kind


def _mistake_cells(mistake: Mistake) -> dict[str, str]:
    """Return where and how a policy errs, by the heading of each column."""
    if mistake.kind == ABOVE_THE_TARGET:
        return {"After": "", "Action": "", "Mistake": "serves more than the target", "Where": ""}
    if mistake.action is None:
        return {"Phase": mistake.phase or "", "Orders": mistake_text(mistake)}
    places = [mistake.phase] if mistake.phase else []
    for name, (low, high) in (mistake.where or {}).items():
        places.append(f"{name} {low:,} to {high:,}" if high > low else f"{name} {low:,}")
    return {
        "After": mistake.event or "",
        "Action": mistake.action,
        "Mistake": mistake.kind,
        "Where": ", ".join(places),
    }


def explanation_rows(explanation: Explanation) -> list[list[str]]:
    """Return the table of one or more mistakes, with its header. Three columns are numbers."""
    mistakes = explanation.mistakes
    total = sum(mistake.cost for mistake in mistakes)
    rows = [[*_mistake_cells(mistakes[0]), *_NUMBER_COLUMNS]]
    for mistake in mistakes:
        rate = "" if mistake.kind == ABOVE_THE_TARGET else number(mistake.rate, 4)
        figures = rate, number(mistake.cost, 6), f"{mistake.cost / total:.1%}"
        rows.append([*_mistake_cells(mistake).values(), *figures])
    return rows


def explanation_text(label: str, explanation: Explanation) -> str:
    """Return why the policy that is listed as `label` loses, with totals by phase and by kind."""
    if not explanation.mistakes:
        return f"{printable(label)} makes no mistake that costs more than rounding error."
    rows = explanation_rows(explanation)
    lines = [
        f"Why {printable(label)} costs {number(explanation.excess_cost, 6)} more:",
        table(rows, len(rows[0]) - len(_NUMBER_COLUMNS)),
    ]
    groupings = {"phase": explanation.by_phase, "kind of mistake": explanation.by_kind}
    for grouping, totals in groupings.items():
        parts = [f"{printable(name)} {number(cost, 6)}" for name, cost in totals.items() if cost]
        if parts:
            lines.append(f"Excess cost by {grouping}: {', '.join(parts)}")
    return "\n".join(lines)
