"""Phases that give up and down times a chosen mean and coefficient of variation (cv).

Both fits match the mean and the cv exactly, and start in a single phase, so that the fit of one
duration does not depend on the other's.

For cv < 1, take k = ⌈1/cv²⌉ stages in series at one rate, and skip the last with probability p:
a mixture of Erlang(k − 1) and Erlang(k), which is Erlang(k) itself when 1/cv² is whole.
For cv > 1, take a first stage at rate 2/mean and, with probability 1/(2·cv²), a second at rate
1/(mean·cv²). That is a two-branch hyperexponential distribution in Coxian form.
"""

from __future__ import annotations

import math
from dataclasses import replace

from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_PHASES
from qrgap.ctmc.systems.phases import Phase


def _stage_count(cv: float) -> int:
    # The slack keeps cv = 1/√3, whose square is rounded, at three stages.
    return 2 if cv > 1 else math.ceil(1 / cv**2 * (1 - 1e-12))


def _stages(mean: float, cv: float) -> list[tuple[float, float]]:
    """Return each stage's rate to the next stage, and its rate of ending the duration."""
    if cv > 1:
        onward = 1 / (mean * cv**2)
        return [(onward, 2 / mean - onward), (0.0, onward)]
    k = _stage_count(cv)
    if k == 1:
        return [(0.0, 1 / mean)]
    skip = (k * cv**2 - math.sqrt(max(0.0, k * (1 + cv**2) - (k * cv) ** 2))) / (1 + cv**2)
    skip = 0.0 if skip < 1e-11 else skip
    rate = (k - skip) / mean
    return [(rate, 0.0)] * (k - 2) + [(rate * (1 - skip), rate * skip), (0.0, rate)]


def phases_from_durations(
    *, mean_up: float, mean_down: float, cv_up: float = 1.0, cv_down: float = 1.0
) -> tuple[Phase, ...]:
    """Build phases from the mean and the coefficient of variation of up and down times.

    Parameters
    ----------
    mean_up, mean_down : float
        The mean time that the primary supplier stays available (1/μ) and unavailable (1/α).
    cv_up, cv_down : float
        Standard deviation over mean. 1 is exponential, as in the paper. Below 1 takes ⌈1/cv²⌉
        Erlang stages, and above 1 takes the two stages of a hyperexponential duration.

    Returns
    -------
    tuple of Phase
        For a model's `phases`: "up" and "down", numbered ("down1", "down2") where there are stages.

    Notes
    -----
    The optimum sees every stage. If nobody could observe them, the gap that qrgap reports is an
    upper bound on what can be saved.

    Examples
    --------
    >>> import qrgap
    >>> phases = qrgap.phases_from_durations(mean_up=1, mean_down=1 / 12, cv_down=0.5)
    >>> [phase.name for phase in phases]
    ['up', 'down1', 'down2', 'down3', 'down4']
    """
    means = positive("mean_up", mean_up), positive("mean_down", mean_down)
    cvs = positive("cv_up", cv_up), positive("cv_down", cv_down)
    counts = [_stage_count(cv) for cv in cvs]
    if sum(counts) > MAX_PHASES:
        raise LimitError(
            f"cv_up = {cvs[0]:g} and cv_down = {cvs[1]:g} take {sum(counts):,} phases, and the "
            f"limit is {MAX_PHASES}. Raise the smaller cv: it takes 1/cv² phases."
        )
    names = [
        [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]
        for stem, count in zip(("up", "down"), counts, strict=True)
    ]
    phases = []
    for side in (0, 1):
        for i, (onward, ending) in enumerate(_stages(means[side], cvs[side])):
            rates = {names[side][i + 1]: onward} if onward else {}
            if ending:
                rates[names[1 - side][0]] = ending
            phases.append(Phase(name=names[side][i], available=side == 0, rates=rates))
    return tuple(phases)


def phases_from_rates(down: float, up: float, cv_up: float, cv_down: float) -> tuple[Phase, ...]:
    """Return the phases for the rates μ and α. At a rate of 0 a time never ends, and has no cv."""
    phases = phases_from_durations(
        mean_up=1 / (down or 1),
        mean_down=1 / (up or 1),
        cv_up=cv_up if down else 1,
        cv_down=cv_down if up else 1,
    )
    return tuple(p if (down if p.available else up) else replace(p, rates={}) for p in phases)
