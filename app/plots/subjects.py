"""What the plots of a result show: which policies, under which names, and with which caveats."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.formatting import ceiling
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.plots.canvas import Style, plain, series
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison, compare, view_of
from qrgap.policies.optimal import Solution
from qrgap.policies.text.caveats import brief_phase_caveats
from qrgap.policies.text.figures import gap_text
from qrgap.policies.view import GapView, OptimumView, ResultView

Result = Comparison | Solution | BestInClass | AnySystem | ResultView
MOST_POLICIES = 12
COST = "Cost per unit of time"
_STRETCHES = 400  # A long curve is cut into this many stretches, and each keeps five points.


class Subject(NamedTuple):
    """A policy in a plot. The optimal one has no `gap`. Its texts are escaped for matplotlib."""

    name: str
    policy: Policy
    gap: GapView | None
    style: Style

    def label(self, separator: str = ": ") -> str:
        """Return the policy's name, followed by its gap if it has one."""
        if self.gap is None:
            return self.name
        if not self.gap.meets_target:
            return f"{self.name}{separator}{gap_text(self.gap)}"
        return f"{self.name}{separator}gap {gap_text(self.gap)}"


def view_to_plot(result: object) -> ResultView:
    """Return the view of any result. A system is compared first."""
    if isinstance(result, ResultView):
        return result
    if isinstance(result, Comparison | Solution | BestInClass):
        return view_of(result)
    if isinstance(result, AnySystem):
        return view_of(compare(result))
    raise InputError(
        f"result is {shown(result)}. Give a model, or what qrgap.compare or qrgap.solve returns."
    )


def caveats(optimum: OptimumView, *, shows_gaps: bool) -> list[str]:
    """Return the lines under a title: where the optimum is proved, and what it assumes."""
    lines = []
    if optimum.ranges is not None:
        lines += [plain(sentence, 120, 3) for sentence in optimum.ranges.sentences()]
    if shows_gaps:
        lines += brief_phase_caveats(optimum.record)
    lines += optimum.record.assumptions
    if shows_gaps and optimum.mixing_saves > 0:
        lines.append(
            f"The optimum mixes two policies. At most {ceiling(optimum.mixing_saves, 3)} of an "
            "excess cost is due to mixing."
        )
    return lines


def check_policy_count(count: int) -> None:
    """Refuse more of a user's policies than one picture can tell apart."""
    if count > MOST_POLICIES:
        raise LimitError(
            f"{count} policies are given, and a plot holds at most {MOST_POLICIES}. Give fewer."
        )


def optimum_label(optimum: OptimumView) -> str:
    """Return the name of the solver's policy, which loose bounds do not prove optimal."""
    if optimum.is_mixed:
        return "optimal mixture's first policy"
    return "optimal" if optimum.is_tight else "within the optimum's bounds"


def subjects_of(view: ResultView) -> list[Subject]:
    """Return the optimal policy and then the others, each with the style it has in every plot."""
    check_policy_count(len(view.policies))
    styles = series()
    optimal = Subject(optimum_label(view.optimum), view.optimum.simplest_policy, None, next(styles))
    others = [
        Subject(plain(gap.label, 52), gap.policy, gap, next(styles)) for gap in view.distinct_gaps
    ]
    return [optimal, *others]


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
