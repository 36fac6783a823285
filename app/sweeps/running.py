"""A sweep from its plan to its finished rows, for the command and the function alike.

The *plan* lists the rows, and the *study* holds the policies, options and columns that they share.
The *journal* keeps finished rows on disk, and a `Resumption` decides which of an earlier run's can
be reused.
"""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path

from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath, is_stream
from qrgap.io.writing.rows import write_rows
from qrgap.sweeps.assumptions import CAVEAT_COLUMNS, stated_caveat
from qrgap.sweeps.cluster import Cluster
from qrgap.sweeps.columns import BUILT_BY, MEETS, NO_RULE
from qrgap.sweeps.journal import Journal, open_journal
from qrgap.sweeps.plan import Plan
from qrgap.sweeps.resuming import Resumption
from qrgap.sweeps.scheduling import solve_all
from qrgap.sweeps.solving import FAILED, REFUSED, SOLVED, Task
from qrgap.sweeps.study import Study
from qrgap.sweeps.workers import core_count

_ERRORS_SHOWN = 5


def journal_path(output: FilePath | None) -> Path | None:
    """Return where a sweep to `output` keeps its finished rows. It is None for a pipe or device."""
    if output is None or is_stream(Path(output)):
        return None
    return Path(f"{os.fspath(output)}.journal")


class Tally:
    """What the user must be told about the finished rows, whose results have these `columns`."""

    def __init__(self, columns: list[str]) -> None:
        self._proofs = [name for name in columns if name.endswith("_proved")]
        self._targets = [name for name in columns if name.endswith(f"_{MEETS}")]
        # The distinct cells of each column, in the order in which they came.
        self._stated = {name: dict[str, None]() for name in CAVEAT_COLUMNS if name in columns}
        self._statuses = Counter[int]()
        self._errors: list[str] = []
        self._unproved = self._without_rule = self._missing_target = 0

    def add_solved(self, cells: Mapping[str, object]) -> None:
        """Count a row that has results, given by column."""
        self._statuses[SOLVED] += 1
        self._unproved += any(cells[name] is False for name in self._proofs)
        self._missing_target += any(cells[name] is False for name in self._targets)
        self._without_rule += bool(cells.get(NO_RULE))
        for name, distinct in self._stated.items():
            distinct[str(cells[name] or "")] = None

    def add_error(self, status: int, message: str) -> None:
        """Count a row that has no results. The `message` names its place."""
        self._statuses[status] += 1
        if len(self._errors) < _ERRORS_SHOWN:
            self._errors.append(message)

    @property
    def status(self) -> int:
        """The exit status: 2 if a row is bad, else 1 if one failed, else 0."""
        return max(self._statuses, default=SOLVED)

    def caveat(self) -> str:
        """Return what the rows assume and where their bounds hold, or "" if there is nothing."""
        return stated_caveat(self._stated)

    def remarks(self) -> list[str]:
        """Return a remark on each kind of doubtful row. That on the errors, if any, is the last."""
        remarks, count = [], self._statuses.total()
        if self._unproved:
            remarks.append(
                f"In {self._unproved:,} of {count:,} rows a search did not end in a proof, "
                "so its rule is not proved the best. See the columns that end in _proved."
            )
        if self._without_rule:
            remarks.append(
                f"In {self._without_rule:,} of {count:,} rows there is no best rule. "
                f"See the column {NO_RULE}."
            )
        if self._missing_target:
            remarks.append(
                f"In {self._missing_target:,} of {count:,} rows a policy misses the fill rate "
                "target, so it has no gap. See the columns that end in _meets_target."
            )
        if bad := self._statuses[FAILED] + self._statuses[REFUSED]:
            opening = f"{bad:,} of {count:,} rows {'has' if bad == 1 else 'have'} no result"
            remarks.append("\n  ".join([f"{opening}. See the column error.", *self._errors]))
        return remarks


class SweepRun:
    """A sweep under way. Each step of `solving` may add rows to the journal.

    Attributes
    ----------
    header : list
        The names of the output's columns.
    resumed : int
        The number of rows that an earlier run had solved.
    tally : Tally
        Of the rows that the latest call of `rows` has yielded.
    """

    def __init__(
        self,
        plan: Plan,
        study: Study,
        journal: Journal,
        resumption: Resumption,
        solving: Iterator[None],
    ) -> None:
        self.plan, self.study, self.resumption = plan, study, resumption
        self._journal, self._solving = journal, solving
        self.resumed = journal.done
        self.header = [*plan.header, *study.columns]
        self.tally = Tally(study.columns)

    def write(self, path: FilePath, notify: Notify) -> None:
        """Solve every row that is left, and write all as CSV, TSV or XLSX."""
        for _ in self._solving:
            pass
        write_rows(path, self.header, self.rows, self.plan.count, notify)

    def rows(self) -> Iterator[list[object]]:
        """Yield the output's rows in order, each as soon as it is solved."""
        columns = self.study.cell_columns
        unsolved = [self.study.recipe.built_by if name == BUILT_BY else None for name in columns]
        self.tally = Tally(columns)
        for index, entry in enumerate(self.plan):
            while index not in self._journal:
                next(self._solving)
            result = self._journal[index]
            if result.error is None:
                self.tally.add_solved(dict(zip(columns, result.cells, strict=True)))
            else:
                place = self.plan.place_of(index, entry)
                self.tally.add_error(result.status, f"{place}: {result.error}")
            yield [*entry.cells, *(result.cells or unsolved), result.error]


@contextlib.contextmanager
def running(
    plan: Plan,
    study: Study,
    *,
    output: FilePath | None,
    resume: bool,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], object] | None,
    notify: Notify,
) -> Iterator[SweepRun]:
    """Yield a run. Its journal is kept unless the block ends well, with the output written."""
    path = journal_path(output)
    if resume and path is None:
        raise InputError("--resume continues a sweep to a file. Give the same --output as before.")
    workers: int | Cluster = core_count() if jobs is None else whole("--jobs", jobs, 1)
    plan.make_room_for(study.columns)
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            workers = stack.enter_context(contextlib.closing(Cluster(study, scheduler, notify)))
        resumption = Resumption(plan, study, notify)
        journal = stack.enter_context(open_journal(path, resumption, resume))
        count = plan.count

        def unsolved_tasks() -> Iterator[Task]:
            for row, entry in enumerate(plan):
                if row not in journal:
                    if path is not None:
                        journal.fingerprints[row] = resumption.fingerprint(entry.values)
                    yield row, entry.values

        def solve_into_journal() -> Generator[None]:
            batches = solve_all(study, unsolved_tasks(), count - journal.done, workers, notify)
            with contextlib.closing(batches):
                for results in batches:
                    journal.add(results)
                    if progress is not None:
                        progress(journal.done, count)
                    yield

        solving = stack.enter_context(contextlib.closing(solve_into_journal()))
        yield SweepRun(plan, study, journal, resumption, solving)
