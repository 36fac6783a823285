"""`store`, and its steps in order. A step that fails or is cut short loses none of the others.

Several drugs share a store of limited *room*. The steps find:

1. the best *split* of the room into a shelf for each drug, without which there is no result;
2. the *price of room*: the charge per unit of room that gives the highest lower bound;
3. from that price, a *pooled* policy, under which the drugs share the room;
4. a higher lower bound, from prices that depend on the suppliers' states;
5. the exact optimum.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from qrgap.ctmc.inputs.checks import callback, located, positive, truth, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError, QRGapError, warn
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import TOLERANCE, Bounds
from qrgap.ctmc.numerics.formatting import ceiling, floor
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.store import Store
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.search.best_rule import checked_seconds
from qrgap.policies.store.one_drug import solve_in_time
from qrgap.policies.store.phase_prices import phase_price_bound
from qrgap.policies.store.single_price import PriceBound, best_price
from qrgap.policies.store.split import Split, best_split
from qrgap.stores.pooling import Pooled, check_horizon, pooled_policy
from qrgap.stores.result import StoreOptimum, StorePlan
from qrgap.stores.table import Stocklist, drug_model, read_store

if TYPE_CHECKING:
    import pandas as pd

# The steps after the split, by the field of a `StorePlan` that each gives.
_PRICE, _POOLED, _BOUND, _OPTIMUM = "room_price", "pooled", "lower_bound", "optimal"
_INTERRUPTED = "the run was interrupted"
_MANY_STATES = 500_000  # With more, the exact optimum takes longer than all the other steps.


class StoreSettings(NamedTuple):
    """A user's options, checked."""

    seed: int
    horizon: float | None
    wants_optimum: bool
    seconds: float


def checked_settings(
    seed: object, horizon: object, optimal: object, time_limit: float | None
) -> StoreSettings:
    """Return a user's options, or refuse a bad one."""
    return StoreSettings(
        whole("seed", seed, 0),
        None if horizon is None else positive("horizon", horizon),
        truth("optimal", optimal),
        checked_seconds(time_limit),
    )


def exact_optimum(store: Store, progress: Reporter | None = None) -> StoreOptimum:
    """Solve all drugs as one system, or raise LimitError. Those of no volume are solved alone."""
    apart = [solve_in_time(drug.model) for drug in store.drugs if not drug.volume]

    def report_total(reached: Progress) -> None:
        if progress is not None:
            lower = math.fsum([reached.lower_bound, *(part.lower_bound for part in apart)])
            upper = math.fsum([reached.upper_bound, *(part.upper_bound for part in apart)])
            progress(replace(reached, lower_bound=lower, upper_bound=upper))

    system = store.system()
    parts = apart if system is None else [*apart, solve_in_time(system, progress=report_total)]
    return StoreOptimum(
        math.fsum(part.cost for part in parts),
        math.fsum(part.lower_bound for part in parts),
        math.fsum(part.upper_bound for part in parts),
    )


def _why_no_optimum(store: Store, settings: StoreSettings) -> str | None:
    """Return why the exact optimum is not tried, or None if it is."""
    if not settings.wants_optimum:
        return "it was not asked for"
    if (states := store.state_count()) > MAX_STATES:
        count = f"{states:,}" if states < 10**12 else f"about 1e{math.log10(states):.0f}"
        return f"it needs {count} states, and the limit is {MAX_STATES:,}"
    return None


class Planner:
    """Does the work of `store`. While `run` works, another thread may call `so_far`."""

    def __init__(
        self, stocklist: Stocklist, settings: StoreSettings, progress: Reporter | None
    ) -> None:
        if settings.horizon is not None:
            check_horizon(stocklist.store, settings.horizon)
        self.deadline = clock.now() + settings.seconds
        self._stocklist, self._store = stocklist, stocklist.store
        self._settings, self._progress = settings, progress
        self._split: Split | None = None
        self._priced: PriceBound | None = None
        self._pooled: Pooled | None = None
        self._optimum: StoreOptimum | None = None
        self._lower_bound = 0.0
        self._reached: dict[str, Bounds] = {}  # The last bounds that each task has reported.
        self._no_optimum = _why_no_optimum(self._store, settings)
        # Why each step has no result. An entry that is never updated means an interrupt.
        self._unfinished = dict.fromkeys((_PRICE, _POOLED, _BOUND), _INTERRUPTED)
        if self._no_optimum is None:
            self._unfinished[_OPTIMUM] = _INTERRUPTED

    def run(self, notify: Notify | None = None) -> StorePlan:
        """Take every step. `notify` is told what is known, before a long wait for the optimum."""
        store, (seed, horizon, _, _) = self._store, self._settings
        with clock.within(self.deadline):
            split = self._split = self._best_split()
            with self._step(_PRICE):
                self._priced = best_price(store, progress=self._report)
            if (single_price := self._priced) is None:
                self._unfinished |= dict.fromkeys((_POOLED, _BOUND), self._unfinished[_PRICE])
            else:
                with self._step(_POOLED):
                    self._pooled = pooled_policy(
                        store, single_price, split, seed, horizon, progress=self._report
                    )
                with self._step(_BOUND):
                    self._lower_bound = phase_price_bound(
                        store, single_price, progress=self._report
                    )
            if self._no_optimum is None:
                with self._step(_OPTIMUM):
                    self._optimum = self._exact_optimum(split, notify)
        return self._plan(split)

    def so_far(self) -> StorePlan | None:
        """Return the result as if the run were interrupted now, or None if there is no split."""
        return None if self._split is None else self._plan(self._split)

    def _report(self, progress: Progress) -> None:
        """Keep the bounds in a step's report, and pass it on."""
        self._reached[progress.task] = Bounds(progress.lower_bound, progress.upper_bound)
        if progress.task in ("price", "bound"):
            self._lower_bound = max(self._lower_bound, progress.lower_bound)
        if self._progress is not None:
            self._progress(progress)

    @contextlib.contextmanager
    def _step(self, name: str) -> Iterator[None]:
        """Note that the step in the block has finished, or else why it has not."""
        try:
            yield
        except clock.OutOfTime:
            self._unfinished[name] = "the time limit ended the run"
        except MemoryError:
            self._unfinished[name] = "there is not enough memory"
        except QRGapError as error:
            self._unfinished[name] = f"it failed. {str(error).removesuffix('.')}"
        else:
            del self._unfinished[name]

    def _best_split(self) -> Split:
        """Return the best split. If time runs out, fail with the bounds that were reached."""
        try:
            return best_split(self._store, progress=self._report)
        except clock.OutOfTime:
            reached, known = self._reached.get("split", Bounds(0.0, math.inf)), ""
            if math.isfinite(reached.upper):
                known = f" It costs from {reached}."
            raise ConvergenceError(
                f"The time limit ended the run before the best split was found.{known} "
                "Raise the time limit.",
                reached.lower,
                reached.upper,
            ) from None

    def _exact_optimum(self, split: Split, notify: Notify | None) -> StoreOptimum:
        """Return the optimum: the split if that meets the bound, or else the solution."""
        bound, states = self._lower_bound, self._store.state_count()
        if split.upper_bound - bound <= TOLERANCE * bound:
            return StoreOptimum(split.cost, bound, split.upper_bound)
        clock.check_time()
        if notify is not None and states > _MANY_STATES:
            notify(
                f"The optimum lies between {floor(bound, 7)} and {ceiling(split.upper_bound, 7)}. "
                f"Its exact value takes {states:,} states, and perhaps minutes. Ctrl-C prints the "
                "rest of the result now, and --no-optimal skips this step."
            )
        try:
            return exact_optimum(self._store, self._report)
        except LimitError:
            raise LimitError("Its system is past the limit on transitions.") from None

    def _plan(self, split: Split) -> StorePlan:
        """Return the result of the steps that have ended."""
        unfinished, single_price, optimum = dict(self._unfinished), self._priced, self._optimum
        reason = self._no_optimum
        if optimum is None and reason is None:
            # The bounds of its iteration so far may be narrower than those of the other steps.
            reached = self._reached.get("optimum", Bounds(0.0, math.inf)).padded(TOLERANCE)
            low, high = max(reached.lower, self._lower_bound), min(reached.upper, split.upper_bound)
            cause = unfinished[_OPTIMUM]
            reason = f"{cause}. It lies between {floor(low, 7)} and {ceiling(high, 7)}"
        return StorePlan(
            room=float(self._store.room),
            split=split,
            pooled=self._pooled,
            lower_bound=self._lower_bound,
            room_price=None if single_price is None else single_price.price,
            price_bound=None if single_price is None else single_price.bound,
            optimal=optimum,
            no_optimal_reason=reason,
            _stocklist=self._stocklist,
            _seed=self._settings.seed,
            unfinished=unfinished,
        )


def store(
    source: FilePath | pd.DataFrame | Sequence[Model | Mapping[str, object]],
    room: float | Fraction | Decimal,
    *,
    base: Model | Mapping[str, object] | FilePath | None = None,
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

    Notes
    -----
    In the pooled policy, each drug's reorder points and levels are those of its own optimum at a
    price for its room. It has one set for a calm store, and one for a crowded store. A drug in
    shortage with stock at or below its *alert* adds its *load*, and the store is crowded while the
    loads pass the ``threshold``. A *review* happens when a supplier changes phase, or a drug falls
    to its alert or reorder point, or runs out.

    1. If that drug is at or below its reorder point, it forecasts the orders that others will want
       while its own order lasts, and counts the share ``foresight`` of them. If not all would fit
       in time, it scales its order down as far as all would have to, and cuts it to the free room.
    2. An order that is cut below half is skipped, unless the drug has run out.
    3. A drug with no fixed cost that just keeps stock at a level causes no review. It replaces each
       unit that it uses. At each review, such drugs top up into the free room, in the table's
       order.

    The price of room is that at which the drugs, each solved alone, fill the room on average. It
    can be 0 in a very tight store.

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
