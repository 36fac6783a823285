"""`store`: many drugs in one room."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.inputs.checks import callback, located
from qrgap.ctmc.inputs.errors import warn
from qrgap.ctmc.systems.model import Model
from qrgap.io.writing.atomic import FilePath
from qrgap.mdp.iteration import Reporter
from qrgap.stores.planning import Planner, checked_settings
from qrgap.stores.result import StorePlan
from qrgap.stores.table import drug_model, read_store

if TYPE_CHECKING:
    import pandas as pd


def store(
    source: FilePath | pd.DataFrame | Sequence[Model | Mapping[str, Any]],
    room: float | Fraction | Decimal,
    *,
    base: Model | Mapping[str, Any] | FilePath | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    ignore: str | Sequence[str] = (),
    seed: int = 0,
    horizon: float | None = None,
    optimal: bool = True,
    time_limit: float | None = None,
    progress: Reporter | None = None,
) -> StorePlan:
    """Divide a store among drugs, let them share it, and bound the cost of any policy.

    Parameters
    ----------
    source : path, DataFrame or list
        A table as for `sweep`, with a drug in each row. Its column ``volume`` has the room that one
        unit takes, 1 by default. Lead times, stock-outs, batches and packs are refused.
    room : float
        The most that Σ volume × stock may be. It and the volumes are taken as exact decimals.
    base, sheet, decimal, ignore
        As for `sweep`.
    seed : int
        The same seed gives the same pooled policy and the same simulated cost.
    horizon : float, optional
        The time to simulate. By default, that of about 2 million orders and changes of phase.
    optimal : bool
        Whether to solve for the exact optimum where it fits the limit on states.
    time_limit : float, optional
        Seconds for the whole run. By default there is no limit. The result then has what was
        finished, and `unfinished` names the rest. So too if a step after the split fails.
    progress : callable, optional
        Called with a `Progress` now and then.

    Returns
    -------
    StorePlan

    Raises
    ------
    InputError
        If any row is bad, or the room does not hold one unit of each drug.
    ConvergenceError
        If the time limit comes before the best split. It carries the bounds on that split.

    Examples
    --------
    >>> import qrgap
    >>> drugs = [
    ...     {"lambda": 144, "mu": 1, "alpha": 12, "h": 1, "K": 100, "volume": 1},
    ...     {"lambda": 72, "mu": 2, "alpha": 6, "h": 1, "K": 100, "volume": 2},
    ... ]
    >>> plan = qrgap.store(drugs, room=40)
    >>> plan.split.capacities, round(plan.split.cost, 4), round(plan.optimal.cost, 4)
    ((14, 13), 151.9697, 136.7179)
    """
    settings = checked_settings(seed, horizon, optimal, time_limit)
    callback("progress", progress)
    if isinstance(source, list | tuple):
        import pandas as pd

        rows = [_drug_keys(number, drug) for number, drug in enumerate(source, 1)]
        source = pd.DataFrame(rows, dtype=object)
    notes: list[str] = []
    try:
        stocklist = read_store(
            source, room, base, {}, notes.append, sheet=sheet, decimal=decimal, ignore=ignore
        )
    finally:
        for note in notes:
            warn(note)
    return Planner(stocklist, settings, progress).run()


def _drug_keys(number: int, drug: object) -> dict[str, object]:
    """Return the row that an entry of a list of drugs stands for."""
    if isinstance(drug, Mapping):
        return dict(drug)
    with located(f"Drug {number}"):
        return drug_model(drug).to_dict()
