"""What the plots of a result show: which policies, under which names, and in which styles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.plots.canvas import plain, series
from qrgap.plots.palette import key
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison, compare, view_of
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.text.caveats import brief_phase_caveats
from qrgap.policies.text.figures import gap_text
from qrgap.policies.view import GapView

Result = Comparison | Solution | BestInClass | AnySystem
MOST_POLICIES = 12
COST = "Cost per unit of time"
_STRETCHES = 400


class Subject(NamedTuple):
    """A policy in a plot. The optimal one has no `gap`."""

    label: str
    policy: Policy
    gap: GapView | None
    style: dict[str, Any]


def comparison_of(result: object) -> Comparison:
    """Return `result` as a comparison. A model is solved first."""
    if isinstance(result, Comparison):
        return result
    if isinstance(result, Solution):
        return Comparison(result.model, result, None, None, ())
    if isinstance(result, BestInClass):
        return Comparison(result.optimal.model, result.optimal, None, None, (result,))
    if isinstance(result, AnySystem):
        return compare(result)
    raise InputError(
        f"result is {shown(result)}. Give a model, or what qrgap.compare or qrgap.solve returns."
    )


def scope_note(optimal: Solution, gaps: bool) -> str:
    """Return the lines under a title: a system's ranges, or the caveat on `gaps` that are shown."""
    optimum = optimum_view(optimal)
    if (ranges := optimum.ranges) is not None:
        return "\n".join(plain(sentence, 120, 3) for sentence in ranges.sentences())
    lines = [*(brief_phase_caveats(optimum.record) if gaps else ()), *optimum.record.assumptions]
    if gaps and optimum.is_mixed:
        lines.append("The optimum mixes two policies, and every gap includes what that saves.")
    return "\n".join(filter(None, lines))


def check_policy_count(count: int) -> None:
    """Refuse more of a user's policies than one picture can tell apart."""
    if count > MOST_POLICIES:
        raise LimitError(
            f"{count} policies are given, and a plot holds at most {MOST_POLICIES}. Give fewer."
        )


def optimum_label(optimal: Solution) -> str:
    """Return the name of the solver's policy, which loose bounds do not prove optimal."""
    if optimum_view(optimal).is_mixed:
        return "optimal mixture's first policy"
    return "optimal" if optimum_view(optimal).is_tight else "within the optimum's bounds"


def subjects(comparison: Comparison) -> list[Subject]:
    """Return the optimal policy and then the others, each with the style it has in every plot."""
    check_policy_count(len(comparison.policies))
    optimal, styles = comparison.optimal, series()
    policy = optimal.reorder_policy or optimal.policy
    listed = [Subject(optimum_label(optimal), policy, None, next(styles))]
    for gap in view_of(comparison).distinct_gaps:
        label = f"{plain(gap.label, 52)}: {'gap ' * gap.meets_target}{gap_text(gap)}"
        listed.append(Subject(label, gap.policy, gap, next(styles)))
    return listed


def mark_styles(listed: Sequence[Subject]) -> list[dict[str, Any]]:
    """Return marks with no line. Later ones are smaller, so that they hide no earlier one."""
    sizes = np.linspace(7, 3, len(listed)) if len(listed) > 1 else [4]
    return [s.style | {"linestyle": "", "ms": ms} for s, ms in zip(listed, sizes, strict=True)]


def mark_keys(listed: Sequence[Subject]) -> list[Line2D]:
    """Return the legend of `mark_styles`."""
    entries = [key(subject.label) for subject in listed]
    for entry, style in zip(entries, mark_styles(listed), strict=True):
        entry.set(**style)
    return entries


def thinned(values: Floats) -> Integers:
    """Return a few thousand indices at most, which keep every stretch's peak and trough."""
    if len(values) <= 5 * _STRETCHES:
        return np.arange(len(values))
    size = -(-len(values) // _STRETCHES)
    stretches = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    starts = np.arange(0, len(values), size)
    peaks, troughs = starts + stretches.argmax(axis=1), starts + stretches.argmin(axis=1)
    kept = np.concatenate([starts, peaks - 1, peaks, peaks + 1, troughs, [len(values)]])
    return np.unique(np.clip(kept, 0, len(values) - 1))
