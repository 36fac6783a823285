"""What is known about a store, as a result, as plain data, and as a table with a row per drug."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from qrgap import __version__
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.errors import warn
from qrgap.io.formats.documents import ROW_EXTENSIONS, check_extension
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.rows import write_rows
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.store.split import Split
from qrgap.stores.pooling import Pooled
from qrgap.stores.table import RESULTS, Stocklist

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
    unfinished : dict
        Why a step failed or was cut short, by the name of its attribute: "room_price", "pooled",
        "lower_bound" or "optimal". That attribute is then None, except that `lower_bound` still
        holds. The dict is empty after a whole run.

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
    pooled: Pooled | None
    lower_bound: float
    room_price: float | None
    price_bound: float | None
    optimal: StoreOptimum | None
    no_optimal_reason: str | None = field(repr=False)
    _stocklist: Stocklist = field(repr=False)
    _seed: int = field(repr=False, kw_only=True)
    unfinished: dict[str, str] = field(default_factory=dict, repr=False, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(drug.name for drug in self._stocklist.store.drugs)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``qrgap store --json`` prints."""
        split = self.split
        document = {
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
            "pooled": _plain(self.pooled),
            **{key: getattr(self, key) for key in ("lower_bound", "room_price", "price_bound")},
            "optimal": self.optimal and asdict(self.optimal),
            "no_optimal_reason": self.no_optimal_reason,
        }
        if self.unfinished:
            document["unfinished"] = dict(self.unfinished)
        return document

    def _rows(self) -> list[list[object]]:
        split, (store, _, rows) = self.split, self._stocklist
        return [
            [
                *rows[i],
                *(split.capacities[i], float(split.capacities[i] * drug.volume)),
                *(split.solutions[i].cost, split.solutions[i].describe()),
                *self._pooled_cells(i),
            ]
            for i, drug in enumerate(store.drugs)
        ]

    def _pooled_cells(self, i: int) -> list[object]:
        if (pooled := self.pooled) is None:
            return [None for name in RESULTS if name.startswith("pooled_")]
        return [
            *(pooled.costs[i], pooled.standard_errors[i], pooled.loads[i], pooled.alerts[i]),
            *(pooled.calm_policies[i].describe(), pooled.crowded_policies[i].describe()),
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
        from qrgap.stores.words import store_card

        return store_card(self)


def _plain(value: object) -> object:
    if isinstance(value, Pooled):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.to_dict() if isinstance(value, ReorderPolicy) else value
