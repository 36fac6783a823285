"""The process that `measure` starts: warm up, run the job, and write down what it took."""

from __future__ import annotations

import gc
import json
import math
import pkgutil
import statistics
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.job import Job, NoAnswerError
from benchmarks.measure import NOT_INSTALLED, REPEAT_FOR, Absent, Measurement


def peak_memory() -> float:
    """Return the most bytes that this process has had resident."""
    if sys.platform == "linux":
        # Not getrusage, whose peak starts from the parent's.
        status = Path("/proc/self/status").read_text(encoding="utf-8")
        return 1024 * float(status.partition("VmHWM:")[2].split()[0])
    elif sys.platform == "darwin":  # noqa: RET505
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    else:
        return math.nan


def _has_compiled() -> bool:
    """Whether numba compiled a function here that the next process will find in its cache."""
    if "numba" not in sys.modules:
        return False
    kind = sys.modules["numba.core.dispatcher"].Dispatcher
    stats = (each.stats for each in gc.get_objects() if issubclass(type(each), kind))
    return any(each.cache_path and each.cache_misses for each in stats)


def _timed(job: Job) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job.run()
    return time.perf_counter() - start, result


def work(maker: str, arguments: dict[str, Any], warm_up: dict[str, Any]) -> Measurement | Absent:
    try:
        make = pkgutil.resolve_name(maker)
        make(**warm_up).run()
        before = peak_memory()
        job = make(**arguments)
        total, result = _timed(job)
        peak = peak_memory()
        facts = job.facts(result)
        del result
        times = [total]
        while total < REPEAT_FOR:
            times.append(_timed(job)[0])
            total += times[-1]
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("qrgap", "benchmarks"):
            raise
        return NOT_INSTALLED
    except MemoryError:
        return Absent("too large: out of memory")
    except NoAnswerError as error:
        return Absent(str(error))
    return Measurement(statistics.median(times), peak, peak - before, facts, _has_compiled())


if __name__ == "__main__":
    request, answer = sys.argv[1:]
    Path(answer).write_text(json.dumps(asdict(work(*json.loads(request)))), encoding="utf-8")
