"""The long-run distribution of stock under each policy."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qrgap.display.plots.canvas import canvas, legend, plain_ticks, tidy
from qrgap.display.plots.settings import own_settings
from qrgap.display.plots.subjects import Result, comparison_of, subjects, thinned
from qrgap.policies.costs import evaluate
from qrgap.policies.words.stages import brief_caveat
from qrgap.studies.paper.style import key

_DECADES = 12  # Below the peak, so that a tail of 1e-200 does not flatten the rest.


@own_settings()
def plot_distribution(result: Result) -> Figure:
    """Plot the stationary distribution of stock under each policy, by level and cumulative.

    `result` is what `compare` or `solve` returns, or a model to compare first.
    """
    comparison = comparison_of(result)
    model = comparison.model
    note = brief_caveat(model) if comparison.gaps else ""
    figure = canvas("Stock in the long run", model.name, 3.0, note=note)
    left, right = figure.subplots(1, 2, sharex=True)
    tidy(left, "Stock (units)", "Probability of this stock")
    tidy(right, "Stock (units)", "Probability of at most this stock")
    entries, least, most = [], 1.0, 0.0
    for subject in subjects(comparison):
        priced = subject.gap.evaluation if subject.gap else evaluate(model, subject.policy)
        chance, lowest = priced.distribution.array.sum(axis=1), priced.distribution.stocks[0]
        least = min(least, chance[chance >= chance.max() / 10**_DECADES].min())
        most = max(most, chance.max())
        kept, few = thinned(chance), len(chance) <= 40
        style = subject.style | {"linewidth": 1.4, "markersize": 4, "markerfacecolor": "none"}
        if not few:
            style["markevery"] = [int(chance[kept].argmax())]
        left.plot(kept + lowest, np.where(chance > 0, chance, np.nan)[kept], **style)
        stocks, below = [lowest - 1, *(kept + lowest)], [0, *np.cumsum(chance)[kept]]
        steps = "steps-post" if len(kept) == len(chance) else "default"
        right.plot(stocks, below, drawstyle=steps, **style | {"marker": "", "markevery": None})
        entries.append(key(subject.label))
        entries[-1].set(**style | {"markevery": None})
    if most > 100 * least:
        left.set(yscale="log", ylim=(least / 2, 2 * most))
        left.yaxis.set_minor_formatter(NullFormatter())
    else:
        left.set_ylim(0, 1.08 * most)
    right.set_ylim(-0.02, 1.02)
    plain_ticks(left.xaxis, whole=True, most=6 if left.get_xlim()[1] < 1e4 else 4)
    legend(figure, entries)
    return figure
