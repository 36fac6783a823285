"""Who solves which rows: this process while the sweep looks short, and then the workers.

A *task* is a row's index and values, and the *study* is what all rows share. Workers are sent tasks
in *batches*. A batch may return with only its first rows solved. The workers' *width* is how many
batches should be under way at once.
"""

from __future__ import annotations

import contextlib
import itertools
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator

from qrgap.io.reading.rows import Notify
from qrgap.sweeps.cluster import Cluster
from qrgap.sweeps.solving import FAILED, RowResult, Task, solve_row
from qrgap.sweeps.study import Study
from qrgap.sweeps.workers import Batch, LostWorkerError, NoWorkerError, Processes, Workers

# Workers take about half a second to start, so they pay only past this many seconds of work.
WORTH_WORKERS = 1.5
_LARGEST_BATCH = 128
_BATCHES_PER_WORKER = 4  # Of the rows that are left, so that the workers end at about one time.
_POLL_SECONDS = 0.2


class _SlowRow(BaseException):
    """Leaves a long row to the workers, past the handler for a row's own errors."""


class _Queue:
    """The rows that nobody is solving. They are read only as they are needed."""

    def __init__(self, tasks: Iterator[Task], count: int) -> None:
        self._fresh, self._returned, self.count = tasks, deque[Task](), count

    def take(self, most: int) -> list[Task]:
        """Remove and return up to `most` rows, first those that were put back."""
        tasks = [self._returned.popleft() for _ in range(min(most, len(self._returned)))]
        tasks += itertools.islice(self._fresh, most - len(tasks))
        self.count -= len(tasks)
        return tasks

    def put_back(self, tasks: list[Task]) -> None:
        self._returned.extendleft(reversed(tasks))
        self.count += len(tasks)


def _here(study: Study, queue: _Queue, until_long: bool) -> Iterator[list[RowResult]]:
    """Yield results from this process. With `until_long`, stop once workers would pay."""
    start = began = time.monotonic()

    def leave_if_slow(_: object) -> None:
        if queue.count and time.monotonic() - began > WORTH_WORKERS:
            raise _SlowRow

    for done in itertools.count(1):
        if not (tasks := queue.take(1)):
            return
        began = time.monotonic()
        try:
            result = solve_row(study, tasks[0], leave_if_slow if until_long else None)
        except _SlowRow:
            queue.put_back(tasks)
            return
        yield [result]
        spent = time.monotonic() - start
        knows_pace = spent > WORTH_WORKERS / 10
        is_long = knows_pace and spent / done * queue.count > WORTH_WORKERS
        if until_long and is_long and queue.count > 1:
            return


class _Retries:
    """The rows that were under way when a worker died.

    To find the one that is to blame, each gets a batch of its own for its second try, and all the
    workers to itself for a third.
    """

    def __init__(self) -> None:
        self.tries, self.deaths = Counter[int](), Counter[int]()
        self.second, self.third = deque[Task](), deque[Task]()

    def __bool__(self) -> bool:
        return bool(self.second or self.third)

    def add(self, tasks: list[Task], deaths: int, workers: Workers) -> list[RowResult]:
        """Line up lost rows for another try, and return the failures of those that have none."""
        failures = []
        for task in tasks:
            row = task[0]
            self.tries[row] += 1
            self.deaths[row] += deaths
            if self.tries[row] < workers.tries:
                (self.second if self.tries[row] == 1 else self.third).append(task)
            else:
                message = (
                    f"A worker died {self.deaths[row]} times while this row was under way, "
                    f"perhaps for lack of memory. {workers.remedy}"
                )
                failures.append(RowResult(row, FAILED, message, []))
        return failures


def _solve_on_workers(workers: Workers, queue: _Queue) -> Iterator[list[RowResult]]:
    """Yield the workers' results as they come, and an empty list now and then.

    Rows are left in the queue if it turns out that no worker can take them.
    """
    running: dict[Batch, list[Task]] = {}
    retries, can_start, has_row_alone = _Retries(), True, False

    def has_more_to_start() -> bool:
        return bool(retries or (queue.count and can_start))

    def start(tasks: list[Task]) -> None:
        running[workers.submit(tasks)] = tasks

    while running or has_more_to_start():
        width = workers.width()
        if not running:
            has_row_alone = bool(retries.third)
            if has_row_alone:
                start([retries.third.popleft()])
        # A row on its third try has all the workers to itself, and waits for them to be free.
        while not (has_row_alone or retries.third) and has_more_to_start() and len(running) < width:
            size = max(1, min(_LARGEST_BATCH, queue.count // (_BATCHES_PER_WORKER * width)))
            start([retries.second.popleft()] if retries.second else queue.take(size))
        yield []
        for batch in workers.finished(running, _POLL_SECONDS):
            tasks = running.pop(batch)
            try:
                results = batch.result()
            except NoWorkerError:
                results, can_start = [], False
            except LostWorkerError as error:
                yield retries.add(tasks, error.deaths, workers)
                continue
            queue.put_back(tasks[len(results) :])
            yield results


def solve_all(
    study: Study,
    tasks: Iterator[Task],
    count: int,
    workers: int | Cluster,
    notify: Notify,
) -> Generator[list[RowResult]]:
    """Yield the results of `count` tasks in any order, from a cluster or `workers` processes."""
    queue = _Queue(tasks, count)
    if isinstance(workers, Cluster):
        yield from _solve_on_workers(workers, queue)
        return
    if workers > 1:
        yield from _here(study, queue, until_long=True)
        if queue.count:
            with contextlib.closing(Processes(study, min(workers, queue.count))) as processes:
                yield from _solve_on_workers(processes, queue)
        if queue.count:
            notify(
                "Worker processes could not be started, or be sent the rows and policies as they "
                "are here, so this one solves the rest alone."
            )
    yield from _here(study, queue, until_long=False)
