"""What a section hands over to be measured."""

from __future__ import annotations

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
