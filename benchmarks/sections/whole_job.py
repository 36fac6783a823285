"""The whole job, `compare` with its defaults, on hard models and on a seeded sample."""

from __future__ import annotations

import json
import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from numba.core import event

import qrgap
from benchmarks.measure import BUDGET, ROOT
from benchmarks.report import Report, duration, progress
from benchmarks.sample import KINDS, SIZE, kind_of, sample_model
from benchmarks.stress.trial import CRASHED, HUNG
from benchmarks.stress.watchdog import watched

HARD = sorted((ROOT / "benchmarks" / "models").glob("*.toml"))
PROVED, REFUSED, UNFINISHED = "proved", "refused", "unfinished"
_HARD_SECONDS = {"warning-22000": 10}


class Timing(NamedTuple):
    """How a job ended. Without a proof its `seconds` are infinite, so it counts as the slowest."""

    ending: str
    details: str
    seconds: float = math.inf
    nodes: int = 0


def timed(model: qrgap.Model) -> Timing:
    """Time `compare`, and do so again if that had to compile a kernel."""
    try:
        with event.install_recorder("numba:compile") as compiled:
            start = time.perf_counter()
            result = qrgap.compare(model)
            seconds = time.perf_counter() - start
    except qrgap.InputError as error:
        return Timing(REFUSED, str(error))
    except qrgap.ConvergenceError as error:
        return Timing(UNFINISHED, str(error))
    if compiled.buffer:
        return timed(model)
    rules = [rule for rule in (result.best_qr, result.best_qr_no_top_up) if rule is not None]
    if not rules or not all(rule.proved for rule in rules):
        return Timing(UNFINISHED, "the search ended without a proof")
    best = f"{rules[0].policy} at {rules[0].cost:.6f}"
    return Timing(PROVED, best, seconds, sum(rule.nodes for rule in rules))


def _hard_trial(index: int) -> tuple[str, str]:
    return "", json.dumps(timed(qrgap.load_model(HARD[index])))


def _sample_trial(seed: int) -> tuple[str, str]:
    return "", json.dumps(timed(sample_model(seed)))


def _warm_up() -> None:
    qrgap.compare(qrgap.load_model(HARD[0]).replace(demand_rate=20, primary_fixed_cost=20))


def _timings(trial: Callable[[int], tuple[str, str]], seeds: Iterable[int]) -> Iterator[Timing]:
    for _, fault, details in watched(trial, seeds, BUDGET, _warm_up):
        if fault:
            yield Timing(UNFINISHED if fault == HUNG else fault, details)
        else:
            yield Timing(*json.loads(details))


def _shown(seconds: float) -> str:
    return duration(seconds) if seconds < math.inf else "no proof"


def percentile(seconds: Sequence[float], percent: int) -> float:
    """Return the least of the times that at least `percent`% of them do not exceed."""
    return sorted(seconds)[math.ceil(len(seconds) * percent / 100) - 1]


def _report_hard(report: Report, timings: Iterable[Timing]) -> None:
    rows = []
    for path, timing in zip(HARD, timings, strict=True):
        rows.append([path.stem, timing.details, f"{timing.nodes:,}"])
        limit = _HARD_SECONDS.get(path.stem, 2)
        report.at_most(f"Time, {path.stem}", timing.seconds, limit, _shown)
        if timing.ending == CRASHED:
            report.failures.append(f"On {path.stem}, {timing.details}")
    report.table(("Model", "Best (Q1, Q2, R1) and its cost", "Nodes"), rows)


def report_sample(report: Report, timings: Sequence[Timing]) -> None:
    """Add the sample's figures. `timings` is in the order of the seeds."""
    rows = []
    for kind in (*KINDS, "all"):
        times = {i: t.seconds for i, t in enumerate(timings) if kind in ("all", kind_of(i))}
        seconds, worst = list(times.values()), max(times, key=times.__getitem__)
        figures = statistics.median(seconds), percentile(seconds, 99), times[worst]
        over = (sum(each > limit for each in seconds) for limit in (1, 5))
        rows.append([kind, str(len(times)), *map(_shown, figures), str(worst), *map(str, over)])
    header = "Median", "99th percentile", "Worst", "Its seed", "Over 1 s", "Over 5 s"
    report.table(("Phases", "Models", *header), rows)
    endings = [timing.ending for timing in timings]
    report.say(f"Refused: {endings.count(REFUSED)}. Unfinished: {endings.count(UNFINISHED)}.")
    left = {seed: timing for seed, timing in enumerate(timings) if timing.ending != PROVED}
    if left:
        named = ([str(seed), kind_of(seed), t.ending, t.details] for seed, t in left.items())
        report.table(("Seed", "Phases", "Ending", "Why"), named)
    report.failures += [f"On seed {i}, {t.details}" for i, t in left.items() if t.ending == CRASHED]
    slowest = percentile([timing.seconds for timing in timings], 99)
    report.at_most("Time, 99th percentile of the sample", slowest, 5, _shown)


def run() -> Report:
    report = Report("The whole job")
    report.say(
        "`qrgap.compare` with its defaults: the optimum, the best rule and, if a primary order has "
        "a cost, the best rule without the top-up. The models are those in benchmarks/models, and "
        f"{SIZE} from benchmarks/sample.py. Each is timed once, by the wall clock, in a process "
        f"that has its kernels compiled, and is stopped after {BUDGET:.0f} s. One that is refused "
        "or unfinished counts as slower than all the others."
    )
    progress("the whole job on the hard models")
    _report_hard(report, _timings(_hard_trial, range(len(HARD))))
    progress(f"the whole job on {SIZE} sampled models")
    report_sample(report, list(_timings(_sample_trial, range(SIZE))))
    return report
