"""Who solves which rows: this process while the sweep looks short, and then the workers."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from qrgap.sweeps.cluster import Cluster
from qrgap.sweeps.solving import FAILED, Result, Study, Task, solve_row
from qrgap.sweeps.workers import LostWorkerError, NoWorkerError, Processes

# Workers take about half a second to start, so they pay only if more than this much work is left.
WORTH_WORKERS = 1.5
_LARGEST_BATCH = 128


class _SlowRow(BaseException):
    """Leaves a long row to the workers, past the handler for a row's own errors."""


class _Queue:
    """The rows that nobody is solving. They are read only as they are needed."""

    def __init__(self, tasks: Iterator[Task], count: int) -> None:
        self._fresh, self._returned, self.count = tasks, deque[Task](), count

    def take(self, most: int) -> list[Task]:
        tasks = [self._returned.popleft() for _ in range(min(most, len(self._returned)))]
        tasks += itertools.islice(self._fresh, most - len(tasks))
        self.count -= len(tasks)
        return tasks

    def put_back(self, tasks: list[Task]) -> None:
        self._returned.extendleft(reversed(tasks))
        self.count += len(tasks)


def _here(study: Study, queue: _Queue, until_long: bool) -> Iterator[list[Result]]:
    start = began = time.monotonic()

    def watch(_: object) -> None:
        if queue.count and time.monotonic() - began > WORTH_WORKERS:
            raise _SlowRow

    for done in itertools.count(1):
        if not (tasks := queue.take(1)):
            return
        began = time.monotonic()
        try:
            result = solve_row(study, tasks[0], watch if until_long else None)
        except _SlowRow:
            queue.put_back(tasks)
            return
        yield [result]
        spent = time.monotonic() - start
        is_long = spent > WORTH_WORKERS / 10 and spent / done * queue.count > WORTH_WORKERS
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

    def add(self, tasks: list[Task], deaths: int, workers: Processes | Cluster) -> list[Result]:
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
                failures.append(Result(row, FAILED, message, []))
        return failures


def _spread(workers: Processes | Cluster, queue: _Queue) -> Iterator[list[Result]]:
    """Yield results as they come, and an empty list now and then. It ends early with no workers."""
    running: dict[Future[list[Result]], list[Task]] = {}
    retries, can_start, is_alone = _Retries(), True, False
    while running or retries or (queue.count and can_start):
        width = workers.width()
        if not running:
            is_alone = bool(retries.third)
            if is_alone:
                tasks = [retries.third.popleft()]
                running[workers.submit(tasks)] = tasks
        is_held = is_alone or retries.third
        while (retries or (queue.count and can_start)) and len(running) < width and not is_held:
            size = max(1, min(_LARGEST_BATCH, queue.count // (4 * width)))
            tasks = [retries.second.popleft()] if retries.second else queue.take(size)
            running[workers.submit(tasks)] = tasks
        if not running:
            time.sleep(0.2)
        yield []
        for future in wait(running, 0.2, FIRST_COMPLETED).done:
            tasks = running.pop(future)
            try:
                results = future.result()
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
    notify: Callable[[str], None],
) -> Iterator[list[Result]]:
    """Yield the results of `count` tasks in any order, from a cluster or so many processes."""
    queue = _Queue(tasks, count)
    if isinstance(workers, Cluster):
        if count and not workers.width():
            notify("The cluster has no workers yet. The sweep waits for one.")
        yield from _spread(workers, queue)
        return
    if workers > 1:
        yield from _here(study, queue, until_long=True)
        if queue.count:
            with contextlib.closing(Processes(study, min(workers, queue.count))) as processes:
                yield from _spread(processes, queue)
        if queue.count:
            notify(
                "Worker processes could not be started, or be sent the rows and policies as they "
                "are here, so this one solves the rest alone."
            )
    yield from _here(study, queue, until_long=False)
