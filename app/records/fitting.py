"""`fit`: a model's rates from the dates of shortages, and its demand from daily counts.

The *window* is the time that the records cover. A `Register` holds the shortages by drug, and the
*log* is the table of demand. A model's inputs are its *keys*, and a *base* gives those that have no
estimate. A *cv* is the standard deviation of the up or down times over their mean.
"""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import shown, suggestion, truth
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.ctmc.numerics.formatting import plural
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.periodic import PeriodicModel
from qrgap.io.formats.models import base_keys
from qrgap.io.reading.daily_demand import DailyCounts, DemandOptions, load_demand, read_daily
from qrgap.io.reading.dates import checked_order, on_clock, single_date, written
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.rows import Notify
from qrgap.io.reading.selection import Conditions, Where, conditions, folded
from qrgap.io.reading.shortages import Register, RowOutcome, load_shortages, read_register
from qrgap.io.reading.tabular import Source, Table, listed, listed_rows
from qrgap.io.reading.values import checked_decimal
from qrgap.io.writing.atomic import FilePath
from qrgap.records.drugs import SIDES, DrugEstimates, drugs_of
from qrgap.records.history import YEAR, changed_rows, history_of, tally
from qrgap.records.rates import rate_words

if TYPE_CHECKING:
    import pandas as pd

Hospital = Model | PeriodicModel
Base = Hospital | Mapping[str, object] | FilePath | None
DemandSource: TypeAlias = "Source | tuple[Source, str] | None"

SHOWN_DRUGS = 20
_UNLIKELY = 1e-3  # A stretch with no shortage is pointed out if its chance is below this.
_LONGEST_LIKELY = 20  # Years of one shortage. A start in 1970 often stands for an unknown one.


@dataclass(frozen=True)
class FitOptions:
    """The keyword arguments of `fit`, which are also the command's options."""

    by: str | None
    start: str | None
    end: str | None
    where: Where | None
    pool: bool
    dates: str | None
    sheet: str | None
    demand: DemandSource
    demand_by: str | None
    demand_date_column: str | None
    demand_dates: str | None
    demand_sheet: str | None
    decimal: str | None


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that was estimated from the records. `Fit` shows it to users, and documents it."""

    window: tuple[datetime.datetime, datetime.datetime]
    by: str | None
    notes: tuple[str, ...]
    place: str  # The name of the table of shortages, for messages.
    drugs: Mapping[str, DrugEstimates]
    outcomes: Sequence[RowOutcome]  # Whether each row of shortages was used, and if not, why.

    def table_rows(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows of `Fit.table`."""
        cells = {name: drug.cells() for name, drug in self.drugs.items()}
        header = list(next(iter(cells.values())))
        if self.by is None:
            return header, [list(own.values()) for own in cells.values()]
        # A sweep would take the drugs' names for a key's values.
        first = f"input_{self.by}" if key_of(self.by) or self.by in header else self.by
        return [first, *header], [[name, *own.values()] for name, own in cells.items()]

    def outcome_rows(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows of `Fit.rows`."""
        rows: list[list[object]] = [[f.row, f.drug, f.outcome, f.why] for f in self.outcomes]
        return ["row", "drug", "outcome", "reason"], rows

    def drug_named(self, drug: object) -> tuple[str, DrugEstimates]:
        """Return the name and the estimates of one drug, or of the only one if `drug` is None."""
        if drug is None and len(self.drugs) == 1:
            return next(iter(self.drugs.items()))
        if self.by is None:
            raise InputError(f"drug is {shown(drug)}, but the fit has no drugs. Fit it with --by.")
        for name, own in self.drugs.items():
            if drug is not None and folded(name) == folded(drug):
                return name, own
        hint = suggestion("" if drug is None else drug, self.drugs)
        if len(self.drugs) > SHOWN_DRUGS and not hint.startswith("Did"):
            hint = f"Give one of the {len(self.drugs):,}, such as {shown(next(iter(self.drugs)))}."
        fault = "Name one drug, with --drug" if drug is None else f"No drug is {shown(drug)}"
        raise InputError(f"{fault}. {hint}")

    def model(
        self, drug: object, base: Base, keys: Mapping[str, object], notify: Notify
    ) -> Hospital:
        """Do the work of `Fit.model`. `notify` is told of rates that come from the base."""
        name, own = self.drug_named(drug)
        given, fallback = base_keys(keys), base_keys(base)
        if "sites" in fallback:
            raise InputError("The base has sites. Give the keys of one hospital.")
        whose = f" of {shown(name)}" if name else ""
        blank = [key for key, rate in own.rates.items() if rate.value is None and key not in given]
        for key in blank:
            why = next(r for r in own.remarks() if r.startswith(key)).removeprefix(key)
            if fallback.get(key) is None:
                pool = "" if key == "demand_rate" else ", or use --pool"
                raise InputError(f"The {key}{whose}{why}. Give it a value{pool}.")
            used, high = fallback[key], own.rates[key].high
            is_above = high and isinstance(used, int | float) and used > high
            against = f", though the records put it below {high:.3g}" if is_above else ""
            notify(f"the {key}{whose}{why}. The base's {shown(used)} is used{against}.")
        sizes = (own.demand and own.demand.sizes) or {1: 1.0}
        if "demand_rate" in given and "demand_sizes" not in given and list(sizes) != [1]:
            mean = sum(size * share for size, share in sizes.items())
            notify(
                f"the given demand_rate counts requests, of the estimated {mean:.3g} units each on "
                "average. For single units, leave out --demand."
            )
        named = {"name": name} if name else {}
        every = {**fallback, **named, **own.keys, **given}
        return PeriodicModel(**every) if "review_period" in every else Model(**every)

    def row_notes(self, listed: Callable[[list[int]], str] = listed_rows) -> list[str]:
        """Return a note on the rows that were merged or set aside, as `listed` names them."""
        return [f"{self.place}: {note}" for note in changed_rows(self.outcomes, listed)]

    def tally_note(self) -> str:
        """Return a note on how many rows had each outcome."""
        return f"{self.place}: {tally(self.outcomes)}"

    def card(self) -> Card:
        """Return each drug's rates with their intervals, and what became of the rows."""
        drugs = list(self.drugs.items())[:SHOWN_DRUGS]
        first = drugs[0][1]
        header = [self.by or "", *(f"{key} (95%)" for key in first.rates), "Begun", "Ended"]
        rows = [[*header, *(names.cv for names in SIDES)]]
        notes = []
        if more := len(self.drugs) - len(drugs):
            notes.append(f"{more:,} more drugs are in .table.")
        for name, own in drugs:
            counts = (f"{side.periods.events:,}" for side in own.sides)
            cvs = ("" if side.cv is None else f"{side.cv:.2f}" for side in own.sides)
            rows.append([name, *map(rate_words, own.rates.values()), *counts, *cvs])
            notes += [f"{name}: {remark}." if name else f"{remark}." for remark in own.remarks()]
        kind = "Pooled estimates" if first.is_pooled else "Estimates"
        return Card(
            headline=[f"{kind} per year, from {' to '.join(map(written, self.window))}."],
            rows=[row[1:] for row in rows] if self.by is None else rows,
            text_columns=0 if self.by is None else 1,
            notes=[*notes, *self.notes, self.tally_note()],
        )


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
        How the records were read, and what in them may be amiss.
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

    window: tuple[datetime.datetime, datetime.datetime]
    by: str | None
    notes: tuple[str, ...]
    _estimates: Estimates = field(kw_only=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        frame = _frame(*self._estimates.table_rows())
        results = frame.columns if self.by is None else frame.columns[1:]
        blank = [name for name in results if frame[name].isna().all()]
        return frame.astype(dict.fromkeys(blank, float))

    @cached_property
    def rows(self) -> pd.DataFrame:
        return _frame(*self._estimates.outcome_rows())

    def model(self, drug: str | None = None, base: Base = None, **keys: object) -> Any:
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
        Model, or with a ``review_period`` a PeriodicModel

        Examples
        --------
        >>> found = qrgap.fit("examples/shortages.csv", ("2016-01-01", "2024-01-01"), by="drug")
        >>> model = found.model("Heparin", "examples/small.toml", primary_lead_time=7 / 365.25)
        >>> model.recovery_rate == found.table.recovery_rate[0].item()
        True
        """
        return self._estimates.model(drug, base, keys, warn)

    def _card(self) -> Card:
        return self._estimates.card()

    def __repr__(self) -> str:
        first, last = map(written, self.window)
        return f"<Fit of {plural(len(self._estimates.drugs), 'drug')}, {first} to {last}>"


def estimates_of(fit: object) -> Estimates:
    """Return the estimates behind a `Fit`, or refuse anything else."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit is {shown(fit)}. Give what qrgap.fit returns.")
    return fit._estimates


def _frame(header: list[str], rows: list[list[object]]) -> pd.DataFrame:
    """Return rows as a DataFrame. pandas loads only here, since the command needs none."""
    import pandas as pd

    return pd.DataFrame(rows, columns=header)


def _window(
    window: object, order: str | None, zone: datetime.tzinfo | None
) -> tuple[datetime.datetime, datetime.datetime]:
    """Return the window's two dates, on the clock of the shortages' `zone`."""
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(
            f'window is {shown(window)}. Give two dates, such as ("2019-01-01", "2024-01-01").'
        )
    first = on_clock(single_date("--from", window[0], order), zone)
    last = on_clock(single_date("--to", window[1], order), zone)
    if last <= first:
        raise InputError(
            f"--to is {written(last)}, which is not after --from, {written(first)}. "
            "Give the first day of the records, and the day after their last."
        )
    return first, last


def demand_source(demand: DemandSource) -> tuple[Source | None, str | None]:
    """Return the table and the column in FILE, FILE:COLUMN or a pair."""
    if isinstance(demand, tuple) and len(demand) == 2:
        return demand[0], str(demand[1])
    # Path.exists would raise on a name that the system refuses.
    if isinstance(demand, str) and not os.path.exists(demand):  # noqa: PTH110
        found = re.fullmatch(r"(..+):([^\\/][^:]*)", demand)
        return (found[1], found[2]) if found else (demand, None)
    if hasattr(demand, "to_frame"):  # A Series is one column, so the user has chosen it.
        return demand, str(getattr(demand, "name", None) or "units")
    return demand, None


def _name(column: object) -> str | None:
    """Return a column's name or number as text, or None if it is not given."""
    return None if column is None else str(column)


def _demand_options(options: FitOptions, column: str | None, log: Table) -> DemandOptions:
    """Return how to read the demand's `log`. --by and --dates serve unless it has its own."""
    by = _name(options.demand_by)
    if by is not None and options.by is None:
        raise InputError("--demand-by names the drugs, but the shortages have none. Add --by.")
    if by is None and (by := _name(options.by)) is not None and not log.columns_named(by):
        raise InputError(
            f"{log.place}: it has no column {shown(by)}, so the demand is no drug's. Name the "
            "drugs' column with --demand-by. For one drug alone, use --where in place of --by."
        )
    order = checked_order("--demand-dates", options.demand_dates or options.dates)
    date_column = _name(options.demand_date_column)
    return DemandOptions(column, date_column, by, order, checked_decimal(options.decimal))


def _check_used(options: FitOptions, where: Conditions, tables: Sequence[Table]) -> None:
    """Refuse an option for a file of demand if there is none, and a --where that fits no table."""
    for key in ("demand_by", "demand_date_column", "demand_dates", "demand_sheet", "decimal"):
        if options.demand is None and getattr(options, key) is not None:
            raise InputError(f"--{key.replace('_', '-')} is for a file of demand. Add --demand.")
    for column, _ in where:
        if not any(table.columns_named(column) for table in tables):
            names = (table.name(i) for table in tables for i in range(min(table.width, 50)))
            places = " or ".join(table.place for table in tables)
            raise InputError(
                f"--where names {shown(column)}, which is no column of {places}. "
                f"{suggestion(column, names)}"
            )


def _unmatched(daily: DailyCounts, drugs: Sequence[str]) -> Iterator[str]:
    """Yield a note on the drugs that only the shortages have, and on those only the demand has."""
    for ours, theirs, text in (
        (drugs, daily, "shortages but no daily counts"),
        (daily, drugs, "daily counts but no shortage, and so no row"),
    ):
        known = set(map(folded, theirs))
        if missing := [name for name in ours if folded(name) not in known]:
            yield f"drugs with {text}: {listed(missing, 8)}."


def _long_shortages(register: Register, last: datetime.datetime) -> Iterator[str]:
    """Yield a note on shortages that have lasted so long by `last` that a date may be wrong."""
    shortages = sorted(each for own in register.shortages.values() for each in own)
    long = [s for s in shortages if min(s.end or last, last) - s.start > _LONGEST_LIKELY * YEAR]
    if long:
        yield (
            f"{register.place}: {listed_rows([each.row for each in long])}: a shortage of over "
            f"{_LONGEST_LIKELY} years, such as from {written(long[0].start)}, is counted. If that "
            "date stands for an unknown one, correct it or leave the row out with --where."
        )


def _quiet_ends(
    register: Register, first: datetime.datetime, last: datetime.datetime
) -> Iterator[str]:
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


def read_estimates(shortages: Source, window: object, options: FitOptions) -> Estimates:
    """Do the work of `fit`, and leave it to the caller to pass the notes on to the user."""
    order, where = checked_order("--dates", options.dates), conditions(options.where)
    named, notes = {"start": _name(options.start), "end": _name(options.end)}, list[str]()
    table = load_shortages(shortages, named, options.sheet, notes.append)
    source, column = demand_source(options.demand)
    log = None if source is None else load_demand(source, options.demand_sheet, notes.append)
    _check_used(options, where, [table] if log is None else [table, log])
    register = read_register(table, named, _name(options.by), where, order, notes.append)
    first, last = _window(window, order, register.zone)
    pool = truth("pool", options.pool)
    if pool and len(register.shortages) < 2:
        raise InputError("--pool needs several drugs, and there is one. Name their column in --by.")
    histories = {
        name: history_of(name, own, first, last) for name, own in register.shortages.items()
    }
    daily = None
    if log is not None:
        daily = read_daily(log, _demand_options(options, column, log), where, notes.append)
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
    notes += [*_long_shortages(register, last), *_quiet_ends(register, first, last)]
    outcomes = [*register.others, *(each for own in histories.values() for each in own.outcomes)]
    return Estimates(
        (first, last),
        register.by,
        tuple(notes),
        place=register.place,
        drugs=drugs_of(histories, (last - first) / YEAR, pool, daily),
        outcomes=sorted(outcomes),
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
    demand_by: str | None = None,
    demand_date_column: str | None = None,
    demand_dates: str | None = None,
    demand_sheet: str | None = None,
    decimal: str | None = None,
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
        The columns of the two dates, if the headers are unclear. With no header, their numbers.
    where : mapping, optional
        Use only the rows with one of these values in each column, as in ``{"route": ["oral"]}``.
        Each applies to whichever of the two tables has the column.
    pool : bool
        Shrink each drug's rates toward the average of all, most for those with few shortages.
    demand : path, DataFrame, or either with a column's name, optional
        Units used, by date, to estimate `demand_rate` and `demand_sizes`. Returns are negative.
    dates : {"day-first", "month-first", "year-first"}, optional
        How to read a date such as 4/3/2021, if the other dates do not show it.
    sheet : str, optional
        The sheet to read, if several hold shortages.
    demand_by, demand_dates, demand_sheet : str, optional
        As `by`, `dates` and `sheet`, for the demand. The first two default to those.
    demand_date_column : str, optional
        The demand's column of dates, if it has several.
    decimal : {".", ","}, optional
        The demand's decimal mark, if its numbers leave that open.

    Returns
    -------
    Fit
        Its `table` goes into `sweep`, its `model` gives one drug's `Model`, and `doubt` takes it.

    Notes
    -----
    A shortage includes its start and not its end, and so does the window. One that is already
    running on the window's first day has not begun in it. One that ends at either edge of the
    window has not ended in it. A time of day counts, and so does an offset such as +09:00, but not
    a time zone's name. A shortage is set aside if it has no start, no drug, no length, an end
    before its start, a year before 1901 or an unreadable date.

    The window does not apply to `demand`. A day's rows are added up, part packs included, and a day
    with a blank count is left out. A day with no row counts as 0. If a drug has rows for 9 in 10 of
    the days between its first and last rows, only those days count. Otherwise the file's whole span
    does. Rows of weeks or months are refused. With no dates each row is a day, unless a column
    shows otherwise.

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
    options = FitOptions(
        by=by,
        start=start,
        end=end,
        where=where,
        pool=pool,
        dates=dates,
        sheet=sheet,
        demand=demand,
        demand_by=demand_by,
        demand_date_column=demand_date_column,
        demand_dates=demand_dates,
        demand_sheet=demand_sheet,
        decimal=decimal,
    )
    estimates = read_estimates(shortages, window, options)
    for note in (*estimates.notes, *estimates.row_notes()):
        warn(note)
    return Fit(estimates.window, estimates.by, estimates.notes, _estimates=estimates)
