"""What is known about a store: as a result, as plain data, as a table of drugs, and in words.

Several drugs share a store of limited *room*. A *split* gives each drug a shelf of its own, and a
*pooled* policy lets them share. That policy has one set of orders for a *calm* store and one for a
*crowded* store, by the *loads* of the drugs in shortage whose stock is at most their *alert*.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.ctmc.numerics.formatting import ceiling, estimate, floor, number, plural
from qrgap.ctmc.systems.store import Store, volume_text
from qrgap.io.formats.documents import ROW_EXTENSIONS, check_extension, json_keys
from qrgap.io.formats.results import result_heading
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.rows import write_rows
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.store.split import Split
from qrgap.stores.pooling import Pooled
from qrgap.stores.table import RESULTS, Stocklist
from qrgap.validation.simulation.batches import ROUNDING, T_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qrgap.store", 1
_CLOSE = 2e-4  # A split this near to the optimum leaves nothing that sharing could save.
# What is said of each step that did not end.
_STEPS = {
    "room_price": "The price of room is not computed",
    "pooled": "The pooled policy is not computed",
    "lower_bound": "The lower bound holds, but the search for a higher one did not end",
}
_NO_EMPTY_SHELF = "A split gives each drug a shelf of one unit or more, even with allow_empty."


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
            **result_heading(FORMAT, VERSION),
            "room": self.room,
            "drugs": [
                {
                    "name": drug.name,
                    "volume": float(drug.volume),
                    "model": json_keys(drug.model.to_dict()),
                }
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
        """Return each drug's row of the table that was given, followed by its `RESULTS`."""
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
        """Return the pooled columns of the drug at position `i`: blanks if there is no policy."""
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
        check_extension(path, ROW_EXTENSIONS)
        header = [*self._stocklist.header, *RESULTS]
        write_rows(path, header, self._rows, len(self.names), warn, tab="Store")

    def _card(self) -> Card:
        store = self._stocklist.store
        return Card(
            name=f"{plural(len(self.names), 'drug')} in a room of {volume_text(store.room)}",
            headline=list(_verdict(self)),
            rows=list(_card_rows(self)),
            text_columns=3,
            notes=list(_notes(self, store)),
        )


def store_and_seed(plan: object) -> tuple[Store, int]:
    """Return what a `StorePlan` was made from, or refuse anything else."""
    if not isinstance(plan, StorePlan):
        raise InputError(f"plan is {shown(plan)}. Give what qrgap.store returns.")
    return plan._stocklist.store, plan._seed


def _plain(value: object) -> object:
    """Return a pooled policy, or any part of one, as JSON data."""
    if isinstance(value, Pooled):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.to_dict() if isinstance(value, ReorderPolicy) else value


def _with_error(value: float, error: float, unit: str = "") -> str:
    """Return a simulated value with the digits that its standard error supports."""
    if error <= ROUNDING * abs(value):
        return f"{number(value, 6)}{unit}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f}{unit} ± {error:.{places}f}{unit}"


def _verdict(plan: StorePlan) -> Iterator[str]:
    """Yield the answer: whether to split or to pool, and what is proved or only simulated."""
    split, pooled, optimal = plan.split, plan.pooled, plan.optimal
    least = optimal.lower_bound if optimal else plan.lower_bound
    if pooled is not None and pooled.doubts:
        yield f"The simulation is too short to trust: {'; '.join(pooled.doubts)}. Raise --horizon."
    if split.upper_bound <= least * (1 + _CLOSE):
        most = ceiling(max(0.0, split.upper_bound - least), 2)
        yield (
            "Proved: split the store into shelves, one for each drug. No policy saves more than "
            f"{most} over that."
        )
        return
    if pooled is None:
        most = ceiling(split.upper_bound - least, 4)
        yield f"Not finished. Proved so far: no policy saves more than {most} over the best split."
        return
    if pooled.doubts:
        return
    if pooled.cost < least:
        yield (
            "Simulated: the pooled policy came out below what is proved to be the least cost, "
            "which only the simulation's error explains. Raise --horizon to measure its gap."
        )
        return
    if pooled.cost + T_QUANTILE * pooled.standard_error < split.cost:
        share = 100 / split.cost
        saved = _with_error(100 - share * pooled.cost, share * pooled.standard_error, "%")
        yield f"Simulated: pooling the room saves {saved} of the cost of the best split."
    else:
        yield "Simulated: the pooled policy that was found is not clearly cheaper than the split."
    if least > 0:
        excess = _with_error(
            100 * (pooled.cost / least - 1), 100 * pooled.standard_error / least, "%"
        )
        if optimal:
            yield f"The pooled policy's cost is {excess} above the proved optimum."
        else:
            yield (
                f"The pooled policy's cost is {excess} above the proved bound. "
                "The optimum lies between them."
            )


def _card_rows(plan: StorePlan) -> Iterator[tuple[str, str, str]]:
    """Yield the header, and then each cost with how it is known."""
    split, pooled = plan.split, plan.pooled
    yield "", "Cost", "How it is known"
    least = math.fsum(each.lower_bound for each in split.solutions)
    cost = estimate(split.cost, least, split.upper_bound)
    yield "Best split", cost, f"proved: no split costs less than {floor(split.lower_bound, 7)}"
    if pooled is not None:
        run = f"simulated over {number(pooled.horizon)} units of time, seed {pooled.seed}"
        if pooled.doubts:
            run += ", too short"
        yield "Pooled policy", _with_error(pooled.cost, pooled.standard_error), run
    if (optimal := plan.optimal) is not None:
        yield "Optimum", estimate(optimal.cost, optimal.lower_bound, optimal.upper_bound), "proved"
    yield "Lower bound", floor(plan.lower_bound, 7), "proved: no policy costs less"


def _notes(plan: StorePlan, store: Store) -> Iterator[str]:
    """Yield how to read the figures, and why any step has no result."""
    if plan.pooled is not None:
        yield (
            "A split gives each drug a shelf of its own. The pooled policy lets the drugs share "
            "the room, and comes from a local search. ± is one standard error."
        )
    if plan.room_price is not None and plan.price_bound is not None:
        yield (
            f"The price of room is {number(plan.room_price, 4)} per unit of room per unit of time. "
            "Charging each drug that price proves that no policy costs less than "
            f"{floor(plan.price_bound, 7)}. The price is not what more room would save."
        )
    if any(not drug.lowest for drug in store.drugs):
        yield _NO_EMPTY_SHELF
    for step, words in _STEPS.items():
        if step in plan.unfinished:
            yield f"{words}: {plan.unfinished[step]}."
    if plan.optimal is None:
        yield f"The optimum is not computed: {plan.no_optimal_reason}."
