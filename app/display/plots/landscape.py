"""The cost around a rule, one parameter at a time."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.ladder.pricing import price
from qrgap.ctmc.systems.model import Model
from qrgap.display.plots.canvas import canvas, legend, plain_ticks, tidy
from qrgap.display.plots.settings import own_settings
from qrgap.display.plots.subjects import COST, Result, comparison_of, subjects
from qrgap.policies.comparison import Comparison
from qrgap.policies.named import Wanted, resolve_rule
from qrgap.policies.paper.methods import stock_limit
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.words.stages import brief_caveat
from qrgap.policies.words.summary import is_tight
from qrgap.studies.paper.style import BLUE, GREY, key

_AXES = {"q1": "Q1, primary quantity", "q2": "Q2, secondary quantity", "r1": "R1, reorder point"}


def default_rule(comparison: Comparison) -> QRPolicy | None:
    """Return the first rule that the user gave, or else the best one."""
    policies = (gap.policy for gap in (*comparison.policies, *comparison.gaps))
    return next((policy for policy in policies if isinstance(policy, QRPolicy)), None)


def _neighbours(model: Model, rule: QRPolicy, name: str) -> list[int]:
    """Return values of one parameter, within half its size or a tenth of the highest stock."""
    own, top, phases = getattr(rule, name), max(rule.up_to, rule.q2), len(model.all_phases)
    most = own + stock_limit(model) - (rule.q2 if name == "q2" else rule.up_to)
    reach = max(own // 2, top // 10, 5)
    count = 16 if top * phases < 100_000 else 5
    sides = [
        np.linspace(own, end, count)
        for end in (max(own - reach, name != "r1"), min(own + reach, most))
    ]
    return sorted({round(value) for value in np.concatenate(sides).tolist()})


@own_settings()
def plot_costs(result: Result, rule: Wanted | None = None) -> Figure:
    """Plot the exact cost as each of Q1, Q2 and R1 moves away from a rule's own.

    `result` is what `compare` or `solve` returns, or a model to compare first. `rule` is by default
    the first rule among its policies, or else its best rule.
    """
    comparison = comparison_of(result)
    model, optimal = comparison.model, comparison.optimal
    rule = default_rule(comparison) if rule is None else rule
    if rule is None:
        raise InputError("There is no rule to plot costs around. Give one, or search for the best.")
    rule = resolve_rule(model, rule)
    own = price(model, rule.decisions(model)).cost
    colour = next((s.style["color"] for s in subjects(comparison)[1:] if s.policy == rule), GREY)
    figure = canvas(f"Cost around the rule {rule}", model.name, 2.9, note=brief_caveat(model))
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (name, label) in zip(panels, _AXES.items(), strict=True):
        values = _neighbours(model, rule, name)
        changes: list[Any] = [{name: value} for value in values]
        rules = (dataclasses.replace(rule, **change) for change in changes)
        costs = [price(model, each.decisions(model)).cost for each in rules]
        tidy(axes, label, COST if name == "q1" else "")
        axes.plot(values, costs, ".-", color=colour, markersize=3.5, linewidth=1.2)
        axes.plot(getattr(rule, name), own, "s", color="black", markerfacecolor="white")
        axes.axhline(optimal.lower_bound, color=BLUE, linestyle="--", linewidth=1.2)
        plain_ticks(axes.xaxis, whole=True, most=5 if values[-1] < 1000 else 3)
    low, high = panels[0].get_ylim()
    if high - low < 1e-3 * high:
        panels[0].set_ylim(0.999 * low, 1.001 * high)
    plain_ticks(panels[0].yaxis)
    entries = [
        key("one parameter changed", colour, "."),
        key("the rule", "black", "s", "", markerfacecolor="white"),
        key("optimal cost" if is_tight(optimal) else "lower bound", BLUE, line="--"),
    ]
    legend(figure, entries)
    return figure
