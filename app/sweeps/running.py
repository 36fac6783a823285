"""A sweep from its sources to its finished rows, for the command and the function alike."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.io.formats.documents import DOCUMENT_EXTENSIONS
from qrgap.io.formats.models import base_keys
from qrgap.io.reading.model_tables import frame_table, read_table
from qrgap.io.reading.rows import Notify
from qrgap.io.reading.tabular import Table
from qrgap.io.reading.values import checked_decimal
from qrgap.io.writing.atomic import FilePath, is_stream
from qrgap.sweeps.assumptions import caveats
from qrgap.sweeps.cluster import Cluster
from qrgap.sweeps.fingerprints import fingerprint
from qrgap.sweeps.journal import Journal, open_journal
from qrgap.sweeps.plan import Plan
from qrgap.sweeps.resuming import Resumption
from qrgap.sweeps.scheduling import solve_all
from qrgap.sweeps.solving import FAILED, NO_RULE, REFUSED, Study, Task
from qrgap.sweeps.workers import core_count

_ERRORS_SHOWN = 5


def is_model(source: object) -> bool:
    """Return whether `source` is one model, and not a table of them."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in DOCUMENT_EXTENSIONS
    return source is None or isinstance(source, Model | Network | Mapping)


def plan_of(
    source: object,
    base: object,
    vary: Iterable[tuple[object, object]],
    flags: Mapping[str, Any],
    *,
    sheet: str | None,
    decimal: str | None,
    notify: Notify,
    ignore: object = (),
    is_built: bool = False,
    kind: type[Plan] = Plan,
) -> Plan:
    """Return the rows of a table or a base model. `flags` win over either."""
    mark = checked_decimal(decimal)
    table: Table | None = None
    if is_model(source):
        if source is not None and base is not None:
            raise InputError("Two base models are given. Give --base only beside a table.")
        base = base if source is None else source
    elif isinstance(source, str | os.PathLike):
        table = read_table(source, sheet, notify)
    elif hasattr(source, "itertuples"):
        table = frame_table(source)
    else:
        raise InputError(
            f"The source is {shown(source)}. Give a file's path, a pandas DataFrame or a Model."
        )
    base = base.to_dict() if isinstance(base, Network) else base
    keys = {
        key: value for key, value in (base_keys(base) | dict(flags)).items() if value is not None
    }
    return kind(table, keys, vary, flags, mark, notify, ignore, is_built)


def journal_path(output: FilePath | None) -> Path | None:
    """Return where a sweep to `output` keeps its finished rows. A pipe or a device has no place."""
    if output is None or is_stream(Path(output)):
        return None
    return Path(f"{os.fspath(output)}.journal")


class Run:
    """A sweep under way.

    Attributes
    ----------
    header : list
        The names of the output's columns.
    resumed : int
        The rows that an earlier run had solved.
    statuses : Counter
        How many rows ended in each way. Like `errors` and `unproved`, it is filled by `rows`.
    errors : list of str
        The first few, each with its place.
    unproved : int
        The rows with a search that was cut short.
    missed, without_rule : int
        The rows in which a policy misses the fill rate target, and those with no best rule.
    """

    def __init__(
        self,
        plan: Plan,
        study: Study,
        journal: Journal,
        resumption: Resumption,
        advance: Iterator[object],
    ) -> None:
        self.resumption = resumption
        self.plan, self.study, self._journal, self._advance = plan, study, journal, advance
        self.resumed = journal.done
        self.header = [*plan.header, *study.columns]
        self.statuses, self.errors, self.unproved = Counter[int](), list[str](), 0
        self.missed = self.without_rule = 0

    def finish(self) -> None:
        """Solve every row that is left."""
        for _ in self._advance:
            pass

    def rows(self) -> Iterator[list[Any]]:
        """Yield the output's rows in order, each as soon as it is solved."""
        columns = self.study.columns
        proofs = [i for i, name in enumerate(columns) if name.endswith("_proved")]
        targets = [i for i, name in enumerate(columns) if name.endswith("_meets_target")]
        reasons = [i for i, name in enumerate(columns) if name == NO_RULE]
        self.statuses, self.errors, self.unproved = Counter(), [], 0
        self.missed = self.without_rule = 0
        for index, entry in enumerate(self.plan):
            while index not in self._journal:
                next(self._advance)
            result = self._journal[index]
            cells = result.cells or [None] * (len(columns) - 1)
            self.statuses[result.status] += 1
            self.unproved += any(cells[i] is False for i in proofs)
            self.missed += any(cells[i] is False for i in targets)
            self.without_rule += any(cells[i] for i in reasons)
            if result.error is not None and len(self.errors) < _ERRORS_SHOWN:
                self.errors.append(f"{self.plan.place_of(index, entry)}: {result.error}")
            yield [*entry.cells, *cells, result.error]

    @property
    def status(self) -> int:
        """The exit status: 2 if a row is bad, else 1 if one failed, else 0."""
        return max(self.statuses, default=0)

    def caveat(self) -> str:
        """Return what the rows assume, or "" if there is nothing to say."""
        rows = (entry.values for entry in self.plan)
        return caveats(self.study.base, self.plan.filled_keys, rows)

    def remarks(self) -> list[str]:
        """Return what the user must know about the rows, if anything."""
        remarks = []
        if self.unproved:
            remarks.append(
                f"In {self.unproved:,} of {self.plan.count:,} rows the time limit ended a search, "
                "so its rule is not proved the best. See the columns that end in _proved."
            )
        if self.without_rule:
            remarks.append(
                f"In {self.without_rule:,} of {self.plan.count:,} rows there is no best rule. "
                f"See the column {NO_RULE}."
            )
        if self.missed:
            remarks.append(
                f"In {self.missed:,} of {self.plan.count:,} rows a policy misses the fill rate "
                "target, so it has no gap. See the columns that end in _meets_target."
            )
        if bad := self.statuses[FAILED] + self.statuses[REFUSED]:
            count = f"{bad:,} of {self.plan.count:,} rows {'has' if bad == 1 else 'have'} no result"
            remarks.append("\n  ".join([f"{count}. See the column error.", *self.errors]))
        return remarks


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
) -> Iterator[Run]:
    """Yield a run. Its journal is kept unless the block ends well, with the output written."""
    path = journal_path(output)
    if resume and path is None:
        raise InputError("--resume continues a sweep to a file. Give the same --output as before.")
    workers: int | Cluster = core_count() if jobs is None else whole("--jobs", jobs, 1)
    plan.make_room_for(study.columns)
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            workers = stack.enter_context(contextlib.closing(Cluster(study, scheduler)))
        resumption = Resumption(plan, study, notify)
        journal = stack.enter_context(open_journal(path, resumption, resume))

        def tasks() -> Iterator[Task]:
            for row, entry in enumerate(plan):
                if row not in journal:
                    if path is not None:
                        journal.fingerprints[row] = fingerprint(plan.base, entry.values)
                    yield row, entry.values

        def advance() -> Any:
            batches: Any = solve_all(study, tasks(), plan.count - journal.done, workers, notify)
            with contextlib.closing(batches):
                for results in batches:
                    journal.add(results)
                    if progress is not None:
                        progress(journal.done, plan.count)
                    yield

        steps = stack.enter_context(contextlib.closing(advance()))
        yield Run(plan, study, journal, resumption, steps)
