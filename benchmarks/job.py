"""What a section hands over to be measured."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Job:
    """`run` is timed. `facts` turns its result into a JSON object, and is not."""

    run: Callable[[], Any]
    facts: Callable[[Any], dict[str, Any]]


class NoAnswerError(Exception):
    """A solver met one of its own limits. The message goes into the table."""


def allocated_by(run: Callable[[], object]) -> int:
    """Return the most bytes that `run` holds at once, numpy's and numba's arrays included."""
    tracemalloc.start()
    run()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most
