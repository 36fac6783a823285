"""`fit`: a model's rates from the dates of shortages, and its demand from daily counts."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import shown, suggestion, truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.notices import warn
from qrgap.ctmc.numerics.formatting import plural
from qrgap.ctmc.systems.model import Model
from qrgap.files.models import base_keys
from qrgap.reading.daily_demand import Daily, read_daily
from qrgap.reading.dates import Moment, checked_order, single_date, written
from qrgap.reading.model_tables import key_of
from qrgap.reading.rows import Notify
from qrgap.reading.selection import Where, conditions, folded
from qrgap.reading.shortages import Register, RowOutcome, read_register
from qrgap.studies.records.drugs import SIDES, Drug, drugs_of
from qrgap.studies.records.history import YEAR, changes, history_of, tally
from qrgap.studies.records.rates import rate_words
from qrgap.writing.atomic import FilePath

if TYPE_CHECKING:
    import pandas as pd

Base = Model | Mapping[str, Any] | FilePath | None

SHOWN_DRUGS = 20
_UNLIKELY = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Rates per year, estimated from records. `fit` returns one.

    Attributes
    ----------
    window : (datetime, datetime)
        The time that was looked at, without its end.
    by : str or None
        The column that names the drugs.
    notes : tuple of str
        How the records were read, where that is not plain.
    table : pandas.DataFrame
        A row for each drug, which `sweep` takes as it is: each rate with its 95% interval, the
        counts behind it, and a ``note`` on any blank.
    rows : pandas.DataFrame
        Each ``row`` of the shortages, with its ``drug``, its ``outcome`` and the ``reason``.

    Examples
    --------
    >>> import qrgap
    >>> import pandas
    >>> shortages = pandas.DataFrame({"start": ["2020-03-01", "2022-06-15"],
    ...                               "end": ["2020-04-10", "2022-07-01"]})
    >>> found = qrgap.fit(shortages, ("2020-01-01", "2024-01-01"))
    >>> model = found.model(demand_rate=144, holding_cost=1, secondary_fixed_cost=10)
    >>> round(model.recovery_rate, 2)  # Two shortages ended in 56 days.
    13.04
    """

    window: tuple[Moment, Moment]
    by: str | None
    notes: tuple[str, ...]
    _place: str = field(kw_only=True)
    _drugs: Mapping[str, Drug] = field(kw_only=True)
    _outcomes: Sequence[RowOutcome] = field(kw_only=True)

    def _lines(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows of `table`."""
        cells = {name: drug.cells() for name, drug in self._drugs.items()}
        header = list(next(iter(cells.values())))
        if self.by is None:
            return header, [list(own.values()) for own in cells.values()]
        # A sweep would take the drugs' names for a key's values.
        first = f"input_{self.by}" if key_of(self.by) or self.by in header else self.by
        return [first, *header], [[name, *own.values()] for name, own in cells.items()]

    def _row_lines(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows of `rows`."""
        rows: list[list[object]] = [[f.row, f.drug, f.outcome, f.why] for f in self._outcomes]
        return ["row", "drug", "outcome", "reason"], rows

    @cached_property
    def table(self) -> pd.DataFrame:
        frame = _frame(*self._lines())
        first = self.by is not None
        blank = [name for name in frame.columns[first:] if frame[name].isna().all()]
        return frame.astype(dict.fromkeys(blank, float))

    @cached_property
    def rows(self) -> pd.DataFrame:
        return _frame(*self._row_lines())

    def _named(self, drug: object) -> tuple[str, Drug]:
        if drug is None and len(self._drugs) == 1:
            return next(iter(self._drugs.items()))
        if self.by is None:
            raise InputError(f"drug is {shown(drug)}, but the fit has no drugs. Fit it with --by.")
        for name, own in self._drugs.items():
            if drug is not None and folded(name) == folded(drug):
                return name, own
        hint = suggestion("" if drug is None else drug, self._drugs)
        if len(self._drugs) > SHOWN_DRUGS and not hint.startswith("Did"):
            hint = (
                f"Give one of the {len(self._drugs):,}, such as {shown(next(iter(self._drugs)))}."
            )
        fault = "Name one drug, with --drug" if drug is None else f"No drug is {shown(drug)}"
        raise InputError(f"{fault}. {hint}")

    def model(self, drug: str | None = None, base: Base = None, **keys: Any) -> Model:
        """Return a drug's model, at the estimates. Its unit of time is the year.

        Parameters
        ----------
        drug : str, optional
            A value of `by`. It is needed if there are several.
        base : Model, mapping or path, optional
            Gives the keys that have no estimate, such as the costs.
        **keys
            Keys of a `Model`, which win over both. ``cv_down=1`` leaves out an estimated cv.

        Returns
        -------
        Model

        Examples
        --------
        >>> found = qrgap.fit("examples/shortages.csv", ("2016-01-01", "2024-01-01"), by="drug")
        >>> model = found.model("Heparin", "examples/small.toml", primary_lead_time=7 / 365.25)
        >>> model.recovery_rate == found.table.recovery_rate[0].item()
        True
        """
        return self._model(drug, base, keys, warn)

    def _model(self, drug: object, base: Base, keys: Mapping[str, Any], notify: Notify) -> Model:
        name, own = self._named(drug)
        given, fallback = base_keys(keys), base_keys(base)
        if "sites" in fallback:
            raise InputError("The base has sites. Give the keys of one hospital.")
        whose = f" of {shown(name)}" * bool(name)
        blank = [key for key, rate in own.rates.items() if rate.value is None and key not in given]
        for key in blank:
            why = next(r for r in own.remarks() if r.startswith(key)).removeprefix(key)
            if fallback.get(key) is None:
                pool = ", or use --pool" * (key != "demand_rate")
                raise InputError(f"The {key}{whose}{why}. Give it a value{pool}.")
            used, high = fallback[key], own.rates[key].high
            is_above = high and isinstance(used, int | float) and used > high
            against = f", though the records put it below {high:.3g}" if is_above else ""
            notify(f"the {key}{whose}{why}. The base's {shown(used)} is used{against}.")
        sizes = own.keys.get("demand_sizes", {1: 1})
        if "demand_rate" in given and "demand_sizes" not in given and list(sizes) != [1]:
            mean = sum(size * share for size, share in sizes.items())
            notify(
                f"the given demand_rate counts requests, of the estimated {mean:.3g} units each on "
                "average. For single units, leave out --demand."
            )
        named = {"name": name} if name else {}
        return Model(**{**fallback, **named, **own.keys, **given})

    def _card(self) -> Card:
        return fit_card(self)

    def __repr__(self) -> str:
        first, last = map(written, self.window)
        return f"<Fit of {plural(len(self._drugs), 'drug')}, {first} to {last}>"


def _frame(header: list[str], rows: list[list[object]]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=header)


def _window(window: object, order: str | None) -> tuple[Moment, Moment]:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(
            f'window is {shown(window)}. Give two dates, such as ("2019-01-01", "2024-01-01").'
        )
    first, last = single_date("--from", window[0], order), single_date("--to", window[1], order)
    if last <= first:
        raise InputError(
            f"--to is {written(last)}, which is not after --from, {written(first)}. "
            "Give the first day of the records, and the day after their last."
        )
    return first, last


def demand_source(demand: Any) -> tuple[Any, str | None]:
    """Return the table and the column in FILE, FILE:COLUMN or a pair."""
    if isinstance(demand, tuple) and len(demand) == 2:
        return demand[0], str(demand[1])
    # Path.exists would raise on a name that the system refuses.
    if isinstance(demand, str) and not os.path.exists(demand):  # noqa: PTH110
        found = re.fullmatch(r"(..+):([^\\/][^:]*)", demand)
        return (found[1], found[2]) if found else (demand, None)
    return demand, None


def _unmatched(daily: Mapping[str, Daily], drugs: Sequence[str]) -> Iterator[str]:
    names = set(map(folded, drugs))
    for which, text in (
        ([name for name in drugs if folded(name) not in daily], "shortages but no daily counts"),
        (
            [d.name for key, d in daily.items() if key not in names],
            "daily counts but no shortage, and so no row",
        ),
    ):
        if which:
            more = f" and {len(which) - 8:,} more" * (len(which) > 8)
            yield f"drugs with {text}: {', '.join(map(shown, which[:8]))}{more}."


def _quiet_ends(register: Register, first: Moment, last: Moment) -> Iterator[str]:
    """Yield a note on each end of the window that is too quiet for the records to cover it."""
    starts = {each.start for own in register.shortages.values() for each in own}
    inside = [start for start in starts if first <= start < last]
    if not inside:
        return
    for quiet, which, side, flag in (
        (min(starts) - first, f"before {written(min(starts))}", "start later", "--from"),
        (last - max(starts), f"after {written(max(starts))}", "stop sooner", "--to"),
    ):
        # The chance that starts at a constant rate would all miss that stretch.
        if (1 - max(0, quiet / (last - first))) ** len(inside) < _UNLIKELY:
            yield (
                f"no shortage begins {which}, which is unlikely at a constant rate. If the "
                f"records {side} than the window, the rates are wrong: move {flag}."
            )


def fitted(
    shortages: object,
    window: object,
    *,
    by: str | None,
    start: str | None,
    end: str | None,
    where: Where | None,
    pool: bool,
    demand: object,
    dates: str | None,
    sheet: str | None,
) -> Fit:
    """Do the work of `fit`, and leave it to the caller to tell the user."""
    order, selected, notes = checked_order(dates), conditions(where), list[str]()
    first, last = _window(window, order)
    by, start, end = (None if name is None else str(name) for name in (by, start, end))
    named = {"start": start, "end": end}
    register = read_register(shortages, named, by, selected, order, sheet, notes.append)
    if truth("pool", pool) and len(register.shortages) < 2:
        raise InputError("--pool needs several drugs, and there is one. Name their column in --by.")
    histories = {
        name: history_of(name, own, first, last) for name, own in register.shortages.items()
    }
    daily = None
    if demand is not None:
        daily = read_daily(*demand_source(demand), by, selected, order, notes.append)
        notes += _unmatched(daily, list(histories))
    if pool:
        notes.append(
            "the pool is the drugs that are listed. If those with no shortage are missing, the "
            "pooled disruption rates are too high. Their intervals allow for that."
        )
    if last.date() > datetime.date.today() + datetime.timedelta(days=1):
        notes.append(
            f"--to is {written(last)}, in the future, and all time until then counts as observed. "
            "Give the day on which the records end."
        )
    notes += _quiet_ends(register, first, last)
    fates = [*register.others, *(fate for each in histories.values() for fate in each.fates)]
    return Fit(
        (first, last),
        register.by,
        tuple(notes),
        _place=register.place,
        _drugs=drugs_of(histories, (last - first) / YEAR, pool, daily),
        _outcomes=sorted(fates),
    )


def fit(
    shortages: FilePath | pd.DataFrame,
    window: tuple[str | datetime.date, str | datetime.date],
    *,
    by: str | None = None,
    start: str | None = None,
    end: str | None = None,
    where: Where | None = None,
    pool: bool = False,
    demand: FilePath | pd.DataFrame | tuple[FilePath | pd.DataFrame, str] | None = None,
    dates: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Estimate the rates of disruption and recovery, per year, from the dates of shortages.

    A drug's shortages that overlap or touch are one. Within the window, the disruption rate is the
    shortages that begin over the time available, and the recovery rate is those that end over the
    time unavailable. A warning names the rows that were merged or set aside.

    Parameters
    ----------
    shortages : path or DataFrame
        A shortage in each row, with a start date, and an end date that is blank while it lasts.
    window : (date, date)
        The first day of the records, and the day after their last: the command's --from and --to.
    by : str, optional
        The column that names the drug. Without it, all rows are one drug's.
    start, end : str, optional
        The columns of the two dates, if the headers leave doubt.
    where : mapping, optional
        Use only the rows with one of these values in each column, as in ``{"route": ["oral"]}``.
    pool : bool
        Draw each drug's rates toward those of the rest, and the more so the fewer its shortages.
    demand : path, DataFrame, or either with a column's name, optional
        Units used per day, to estimate `demand_rate` and `demand_sizes`.
    dates : {"day-first", "month-first", "year-first"}, optional
        How to read a date such as 4/3/2021, if the other dates do not show it.
    sheet : str, optional
        The sheet to read, if several hold shortages.

    Returns
    -------
    Fit
        Its `table` goes into `sweep`, its `model` gives one drug's `Model`, and `doubt` takes it.

    Examples
    --------
    >>> import qrgap
    >>> import pandas
    >>> shortages = pandas.DataFrame({"start": ["2020-03-01", "2022-06-15"],
    ...                               "end": ["2020-04-10", "2022-07-01"]})
    >>> found = qrgap.fit(shortages, ("2020-01-01", "2024-01-01"))
    >>> found.table.begun.tolist(), found.table.disruption_rate.round(2).tolist()
    ([2], [0.52])
    """
    found = fitted(
        shortages,
        window,
        by=by,
        start=start,
        end=end,
        where=where,
        pool=pool,
        demand=demand,
        dates=dates,
        sheet=sheet,
    )
    for note in (*found.notes, *(f"{found._place}: {each}" for each in changes(found._outcomes))):
        warn(note)
    return found


def fit_card(fit: Fit) -> Card:
    """Return each drug's rates with their intervals, and what became of the rows."""
    drugs = list(fit._drugs.items())
    keys = list(drugs[0][1].rates)
    header = [fit.by or "", *(f"{key} (95%)" for key in keys), "Begun", "Ended"]
    header += [names.cv for names in SIDES]
    rows = [
        [
            name,
            *map(rate_words, own.rates.values()),
            *(f"{side.seen.events:,}" for side in own.sides),
            *("" if side.cv is None else f"{side.cv:.2f}" for side in own.sides),
        ]
        for name, own in drugs[:SHOWN_DRUGS]
    ]
    remarks = [
        f"{name}: {remark}." if name else f"{remark}."
        for name, own in drugs[:SHOWN_DRUGS]
        for remark in own.remarks()
    ]
    more = [f"{len(drugs) - SHOWN_DRUGS:,} more drugs are in .table."] * (len(drugs) > SHOWN_DRUGS)
    kind = "Pooled estimates" if drugs[0][1].is_pooled else "Estimates"
    return Card(
        headline=[f"{kind} per year, from {' to '.join(map(written, fit.window))}."],
        rows=[row[fit.by is None :] for row in (header, *rows)],
        text_columns=int(fit.by is not None),
        notes=[*more, *remarks, *fit.notes, f"{fit._place}: {tally(fit._outcomes)}"],
    )
