"""A reorder point and an order-up-to level for each phase and supplier.

A *phase* is a state of the primary supplier. A *band* is a range of stock levels, from `first` to
`last`, that order up to one `target` in one phase. `Decisions` hold the same orders as arrays.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.action_table import SUPPLIERS, ActionTable
from qrgap.ctmc.decisions import WAIT, Band, Decisions, decisions_from_bands, stock_of
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import label, shown, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.engines import engine_for
from qrgap.mdp.unproved import band_rates
from qrgap.policies.kinds.table import Order, TablePolicy, checked_supplier, frame_of, table_policy

if TYPE_CHECKING:
    import pandas as pd

_SAME_COST = TOLERANCE / 100  # The share by which a reorder form may pass the table's cost.


@dataclass(frozen=True, kw_only=True)
class Reorder:
    """In `phase`, with stock at or below `reorder_point`, order up to `up_to` from `supplier`.

    Parameters
    ----------
    phase : str
    supplier : {"primary", "secondary"}
    reorder_point, up_to : int

    Examples
    --------
    >>> import qrgap
    >>> rule = qrgap.Reorder(phase="available", supplier="primary", reorder_point=3, up_to=8)
    """

    phase: str
    supplier: str
    reorder_point: int
    up_to: int

    def __post_init__(self) -> None:
        point = whole("reorder_point", self.reorder_point, -1)
        vars(self).update(
            phase=label("phase", self.phase),
            supplier=checked_supplier(self.supplier),
            reorder_point=point,
            up_to=whole("up_to", self.up_to, point + 1),
        )


@dataclass(frozen=True, init=False)
class ReorderPolicy(Displayed):
    """A reorder point and an order-up-to level for each phase and supplier.

    Parameters
    ----------
    rules : iterable of Reorder
        One or two for each phase. Where both suppliers' reorder points are reached, the lower
        point holds, so the other supplier serves the stocks between the two points.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> policy = qrgap.ReorderPolicy([
    ...     qrgap.Reorder(phase="available", supplier="primary", reorder_point=0, up_to=1),
    ...     qrgap.Reorder(phase="unavailable", supplier="secondary", reorder_point=0, up_to=26)])
    >>> round(qrgap.evaluate(model, policy).cost, 4)
    12.3427
    """

    rules: tuple[Reorder, ...]

    def __init__(self, rules: Iterable[Reorder]) -> None:
        listed = tuple(rules) if isinstance(rules, Iterable) else (rules,)
        seen: set[tuple[str, object]] = set()
        for rule in listed:
            if not isinstance(rule, Reorder):
                raise InputError(f"rules holds {shown(rule)}. Give qrgap.Reorder entries.")
            for key in ("supplier", "reorder_point"):
                value = getattr(rule, key)
                if (rule.phase, value) in seen:
                    raise InputError(
                        f"Two rules for phase {shown(rule.phase)} have the {key} "
                        f"{shown(value)}. Remove or change one."
                    )
                seen.add((rule.phase, value))
        vars(self)["rules"] = listed

    def to_table(self) -> TablePolicy:
        """Return the same policy as a table."""
        rows = []
        for rule in self.rules:
            points = (other.reorder_point for other in self.rules if other.phase == rule.phase)
            lower = [point for point in points if point < rule.reorder_point]
            rows.append(
                Order(
                    phase=rule.phase,
                    from_stock=lower[0] + 1 if lower else min(0, rule.reorder_point),
                    to_stock=rule.reorder_point,
                    up_to=rule.up_to,
                    supplier=rule.supplier,
                )
            )
        return TablePolicy(rows)

    def decisions(self, model: Model) -> Decisions:
        """Return the policy's choices in `model`."""
        return self.to_table().decisions(model)

    def describe(self) -> str:
        """Return the policy in words."""
        return self.to_table().describe()

    def to_dict(self) -> dict[str, Any]:
        """Return the policy as it is written in a policy file."""
        return {"kind": "reorder", "rules": [asdict(rule) for rule in self.rules]}

    def to_frame(self) -> pd.DataFrame:
        """Return the policy for pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each of `rules`, and a column for each field of `Reorder`.
        """
        return frame_of(Reorder, self.rules)

    def _card(self) -> Card:
        """Return what is printed for the policy."""
        return Card(heading="The policy", clauses=self.to_table().clauses())

    def __str__(self) -> str:
        return self.describe()


def reorder_form(system: AnySystem, table: ActionTable) -> ReorderPolicy | None:
    """Return the policy of `table` as a reorder policy of the same cost, or None if there is none.

    Orders at points that the policy never meets may be dropped or changed to get that form.
    """
    named_bands = table.bands_for_any_event
    if named_bands is None:
        return None
    model = checked_model(system)  # Only a Model's tables have bands.
    decisions = decisions_from_bands(model, named_bands)
    bands = list(decisions.bands())
    if _is_reorder_form(decisions, bands):
        return _from_bands(model, bands)

    engine = engine_for(model)
    _, bounds = engine.run(table_policy(named_bands)).cost()
    policy = _from_bands(model, _busiest_bands(bands, band_rates(model, decisions)))
    try:
        cost, _ = engine.run(policy).cost()
    except (InputError, ConvergenceError):  # The changes left several recurrent classes.
        return None
    return policy if cost <= bounds.upper * (1 + _SAME_COST) else None


def _is_reorder_form(decisions: Decisions, bands: Sequence[Band]) -> bool:
    """Return whether each phase has one band per supplier, and never waits below an order."""
    has_one_band_each = len({(band.phase, band.supplier) for band in bands}) == len(bands)
    orders = decisions.choices != WAIT
    return has_one_band_each and bool((orders[:-1] >= orders[1:]).all())


def _busiest_bands(bands: Sequence[Band], rates: Mapping[Band, float]) -> list[Band]:
    """Return the most used band of each phase and supplier, or else the phase's forced order."""
    least_used_first = sorted((band for band in bands if rates[band]), key=rates.__getitem__)
    busiest = {(band.phase, band.supplier): band for band in least_used_first}
    ordering_phases = {phase for phase, _ in busiest}
    forced = [band for band in bands if band.first == 0 and band.phase not in ordering_phases]
    return sorted([*busiest.values(), *forced])


def _from_bands(model: Model, bands: Iterable[Band]) -> ReorderPolicy:
    """Return the policy whose reorder points are the upper ends of `bands`."""
    return ReorderPolicy(
        Reorder(
            phase=model.phase_names[band.phase],
            supplier=SUPPLIERS[band.supplier],
            reorder_point=stock_of(model, band.last),
            up_to=stock_of(model, band.target),
        )
        for band in bands
    )
