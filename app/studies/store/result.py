"""What is known about a store, as a result, as plain data, and as a table with a row per drug."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from qrgap import __version__
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.inputs.notices import warn
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.store import Store
from qrgap.files.documents import ROW_EXTENSIONS, check_extension
from qrgap.mdp.optimum import Reporter
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.optimal import solve
from qrgap.policies.store.crowding import crowding_bound
from qrgap.policies.store.price import best_price
from qrgap.policies.store.split import Split, best_split
from qrgap.reading.rows import Notify
from qrgap.studies.store.pooling import Pooled, pooled_policy
from qrgap.studies.store.table import RESULTS, Stocklist
from qrgap.writing.atomic import FilePath
from qrgap.writing.rows import write_rows

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qrgap.store", 1


@dataclass(frozen=True)
class StoreOptimum:
    """The least cost of any policy in a store, and an interval proved to contain it."""

    cost: float
    lower_bound: float
    upper_bound: float


@dataclass(frozen=True, eq=False)
class StorePlan(Displayed):
    """How drugs can share a store: what `store` returns. Drugs are in the table's order.

    Attributes
    ----------
    room : float
    names : tuple of str
    split
        The best division into a shelf for each drug, proved to 1 part in 10,000. It has a `cost`,
        a `lower_bound` on every division, the `capacities`, and each drug's `solutions`.
    pooled
        A policy that shares the room. It has a simulated `cost`, its `standard_error`, any `doubts`
        about the run, and each drug's `calm_policies` and `crowded_policies`.
    lower_bound : float
        No policy costs less.
    room_price, price_bound : float
        The one price per unit of room and of time that gives the highest bound, and that bound.
        `lower_bound` is higher where prices that follow the bulkiest drugs prove more.
    optimal
        The exact optimum, with its `cost`, `lower_bound` and `upper_bound`. If it is None,
        `no_optimal_reason` says why.

    Examples
    --------
    >>> import qrgap
    >>> drug = {"mu": 1, "alpha": 12, "h": 1, "K": 100, "volume": 0.1}
    >>> plan = qrgap.store([drug | {"lambda": 144}, drug | {"lambda": 72}], room=0.3)
    >>> plan.to_frame()["shelf"].tolist()
    [2, 1]
    """

    room: float
    split: Split
    pooled: Pooled
    lower_bound: float
    room_price: float
    price_bound: float
    optimal: StoreOptimum | None
    no_optimal_reason: str | None = field(repr=False)
    _stocklist: Stocklist = field(repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(drug.name for drug in self._stocklist.store.drugs)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``qrgap store --json`` prints."""
        split, pooled = self.split, self.pooled
        return {
            "format": FORMAT,
            "version": VERSION,
            "qrgap_version": __version__,
            "room": self.room,
            "drugs": [
                {"name": drug.name, "volume": float(drug.volume), "model": drug.model.to_dict()}
                for drug in self._stocklist.store.drugs
            ],
            "split": {
                **{key: getattr(split, key) for key in ("cost", "lower_bound", "upper_bound")},
                "room_used": float(split.room_used),
                "capacities": list(split.capacities),
                "costs": [each.cost for each in split.solutions],
                "policies": [each.policy.to_dict() for each in split.solutions],
            },
            "pooled": {each.name: _plain(getattr(pooled, each.name)) for each in fields(pooled)},
            **{key: getattr(self, key) for key in ("lower_bound", "room_price", "price_bound")},
            "optimal": self.optimal and asdict(self.optimal),
            "no_optimal_reason": self.no_optimal_reason,
        }

    def _rows(self) -> list[list[object]]:
        split, pooled, (store, _, rows) = self.split, self.pooled, self._stocklist
        return [
            [
                *rows[i],
                *(split.capacities[i], float(split.capacities[i] * drug.volume)),
                *(split.solutions[i].cost, split.solutions[i].describe()),
                *(pooled.costs[i], pooled.standard_errors[i], pooled.loads[i], pooled.alerts[i]),
                *(pooled.calm_policies[i].describe(), pooled.crowded_policies[i].describe()),
            ]
            for i, drug in enumerate(store.drugs)
        ]

    def to_frame(self) -> pd.DataFrame:
        """Return the table, with each drug's shelf, and its cost and policy split and pooled."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=[*self._stocklist.header, *RESULTS])

    def save(self, path: FilePath) -> None:
        """Write the rows of `to_frame` as .csv, .tsv or .xlsx."""
        self._write(path, warn)

    def _write(self, path: FilePath, notify: Notify) -> None:
        check_extension(path, ROW_EXTENSIONS)
        header = [*self._stocklist.header, *RESULTS]
        write_rows(path, header, self._rows, len(self.names), notify, tab="Store")

    def _card(self) -> Card:
        from qrgap.studies.store.words import store_card

        return store_card(self)


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.to_dict() if isinstance(value, ReorderPolicy) else value


def exact_optimum(store: Store, progress: Reporter | None = None) -> StoreOptimum:
    """Solve all drugs as one system, or raise LimitError. One that takes no room is apart."""
    system = store.system()
    parts = [solve(drug.model) for drug in store.drugs if not drug.volume]
    parts += [] if system is None else [solve(system, progress=progress)]
    return StoreOptimum(
        *(math.fsum(getattr(p, f.name) for p in parts) for f in fields(StoreOptimum))
    )


def _optimum(
    store: Store, split: Split, bound: float, progress: Reporter | None
) -> StoreOptimum | str:
    """Return the optimum, or why there is none."""
    if (states := store.state_count()) > MAX_STATES:
        count = f"{states:,}" if states < 10**12 else f"about 1e{math.log10(states):.0f}"
        return f"it needs {count} states, and the limit is {MAX_STATES:,}"
    if split.upper_bound - bound <= TOLERANCE * bound:
        return StoreOptimum(split.cost, bound, split.upper_bound)
    try:
        return exact_optimum(store, progress)
    except LimitError:
        return "its system is past the limit on transitions"
    except ConvergenceError as error:
        message = f"The store's exact optimum: {str(error).rpartition('. ')[0]}. Use --no-optimal."
        raise ConvergenceError(message, error.lower_bound, error.upper_bound) from None


def planned(
    stocklist: Stocklist, seed: int, horizon: float | None, optimal: bool, progress: Reporter | None
) -> StorePlan:
    """Do the work of `store`, with checked arguments."""
    store = stocklist.store
    split, priced = best_split(store, progress=progress), best_price(store, progress=progress)
    pooled = pooled_policy(store, priced, split, seed, horizon, progress=progress)
    bound = crowding_bound(store, priced, progress=progress)
    found = _optimum(store, split, bound, progress) if optimal else "it was not asked for"
    optimum, reason = (None, found) if isinstance(found, str) else (found, None)
    figures = float(store.room), split, pooled, bound, priced.price, priced.bound
    return StorePlan(*figures, optimum, reason, stocklist)
