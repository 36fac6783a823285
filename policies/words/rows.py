"""A user's table of states in words.

Such a table, like a saved one, may list only the states in which it acts. So a condition must hold
against the states that it leaves out as well, and names every variable with both of its ends.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.choices import Choices
from qrgap.policies.patterns import extent, steps_words


def listed_clauses(choices: Choices) -> list[str]:
    """Return where each action is taken, in words that are true of unlisted states too."""
    columns = [] if choices.events is None else [("the event", choices.events)]
    measures: list[tuple[str, NDArray[Any]]] = [*columns, *choices.states.items()]
    clauses = []
    for action, n in choices.steps.items():
        if not (count := int(np.count_nonzero(taken := n > 0))):
            clauses.append(f"{action} is never taken")
            continue
        tests, sizes = zip(*(extent(k, column[taken]) for k, column in measures), strict=True)
        share = f"in {count:,} of the states " * (count < math.prod(sizes))
        steps = steps_words(int(n[taken].min()), int(n.max()))
        clauses.append(f"{share}where {' and '.join(tests)}, {action} takes {steps}")
    acts = any(n.any() for n in choices.steps.values())
    return [*clauses, "nothing else is done"] if acts else clauses or ["no action is taken"]
