"""The cost around a rule or a policy function, one parameter at a time.

A *rule* is a (Q1,Q2,R1) policy, perhaps with an R2, and `QRTerms` are the facts of a model that
bear on it. A result's *view* has its optimum, and in `gaps` each policy with its cost. A system's
*record* describes it, and its *engine* evaluates policies.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError, UnfitPolicy
from qrgap.ctmc.record import BACKORDERED, QRTerms, SystemRecord
from qrgap.mdp.engine import Engine
from qrgap.mdp.engines import engine_for
from qrgap.plots.canvas import own_settings, plain, plain_ticks, tidy
from qrgap.plots.palette import BLUE, GREY, key
from qrgap.plots.sheets import Heading, PlotSheet, Width, place_of
from qrgap.plots.subjects import COST, Result, caveats, subjects_of, view_to_plot
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import Wanted, resolve_rule
from qrgap.policies.view import ResultView

_MOST_PARAMETERS = 12
_LABELS = {
    "q1": "Primary quantity $Q_1$",
    "q2": "Secondary quantity $Q_2$",
    "r1": "Reorder point $R_1$",
    "r2": "Secondary reorder point $R_2$",
}


class _Curve(NamedTuple):
    """The cost as one parameter moves. It is NaN where the policy has no cost."""

    label: str
    own_value: float  # The parameter's value in the policy itself.
    values: Sequence[float]
    costs: Sequence[float]
    misses_target: Sequence[bool] = ()  # By value: whether the fill rate is below its target.


def default_rule(view: ResultView) -> QRPolicy | None:
    """Return the first rule that the user gave, or else the best one."""
    rules = (gap.rule for gap in (*view.policies, *view.searched))
    return next((rule for rule in rules if rule is not None), None)


def _points_per_side(terms: QRTerms, highest_stock: int) -> int:
    """Return how many rules to evaluate on each side of one: fewer, if it has many states."""
    lead_times = sum(time > 0 for time in (terms.primary_lead_time, terms.secondary_lead_time))
    in_transit = (highest_stock * terms.lead_time_stages) ** lead_times
    states = highest_stock * terms.phase_count * in_transit
    if lead_times:
        return 16 if states < 10_000 else 3
    return 16 if states < 100_000 else 5


def _values_around(terms: QRTerms, rule: QRPolicy, name: str) -> list[int]:
    """Return values of one parameter, within half its size or a tenth of the highest stock."""
    own, secondary_level = getattr(rule, name), rule.r2 + rule.q2
    highest_stock = max(rule.up_to, secondary_level, 1)
    reach = max(abs(own) // 2, highest_stock // 10, 5)
    lowest, highest = own - reach, own + reach
    if name in ("q1", "q2") or terms.stock_outs != BACKORDERED:
        lowest = max(lowest, {"q1": 1, "q2": 1, "r1": 0, "r2": -1}[name])
    if terms.capacity is not None:
        level = secondary_level if name in ("q2", "r2") else rule.up_to
        highest = min(highest, own + terms.capacity - level)
    count = _points_per_side(terms, highest_stock)
    sides = [np.linspace(own, end, count) for end in (lowest, highest)]
    return sorted({round(value) for value in np.concatenate(sides).tolist()})


def _with_value(rule: QRPolicy, name: str, value: int) -> QRPolicy:
    fields = dataclasses.asdict(rule)
    fields[name] = value
    return QRPolicy(**fields)


def _rule_curves(engine: Engine, record: SystemRecord, rule: QRPolicy) -> list[_Curve]:
    """Return a curve for each of the rule's parameters that the model can use."""

    @functools.cache
    def cost_and_miss(changed: QRPolicy) -> tuple[float, bool]:
        try:
            if record.fill_rate_target is None:
                return engine.run(changed).cost()[0], False
            evaluation = engine.run(changed).evaluation()
        except (UnfitPolicy, LimitError):  # Its cost depends on the start, or it is too large.
            return math.nan, False
        return evaluation.cost, not record.meets_target(evaluation.fill_rate or 0.0)

    assert record.qr_terms is not None
    curves = []
    for name, label in _LABELS.items():
        if name in ("q2", "r2") and record.lacks_secondary:
            continue
        if name == "r2" and not record.can_run_out:
            continue
        values = _values_around(record.qr_terms, rule, name)
        rules = (_with_value(rule, name, value) for value in values)
        costs, misses = zip(*map(cost_and_miss, rules), strict=True)
        curves.append(_Curve(label, getattr(rule, name), values, costs, misses))
    return curves


def _function_curves(engine: Engine, policy: FunctionPolicy) -> list[_Curve]:
    """Return a curve for each of a function's parameters that is a finite number."""

    def cost(name: str, value: float) -> float:
        try:
            changed = FunctionPolicy(policy.function, {**policy.parameters, name: value})
            return engine.run(changed).cost()[0]
        except (InputError, ConvergenceError):
            return math.nan

    numbers = {
        name: value
        for name, value in policy.parameters.items()
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    }
    if not 0 < len(numbers) <= _MOST_PARAMETERS:
        raise InputError(
            f"{policy} has {len(numbers)} parameters that are numbers. Give a FunctionPolicy with "
            f"1 to {_MOST_PARAMETERS}."
        )
    curves = []
    for name, own in numbers.items():
        is_whole, middle = isinstance(own, Integral), float(own)
        reach = max(abs(middle) / 2, 5) if is_whole else abs(middle) / 2 or 1
        around = (middle + reach * step / 10 for step in range(-10, 11))
        values = sorted({round(value) if is_whole else value for value in around})
        costs = [cost(name, value) for value in values]
        curves.append(_Curve(plain(name, 24), middle, values, costs))
    return curves


def _policy_to_vary(view: ResultView, wanted: Wanted | None) -> QRPolicy | FunctionPolicy:
    """Return the policy that `wanted` names, or by default a rule or function of the result."""
    if wanted is None:
        functions = (gap.policy for gap in view.gaps if isinstance(gap.policy, FunctionPolicy))
        wanted = default_rule(view) or next(functions, None)
    if wanted is None:
        raise InputError("There is no rule to plot costs around. Give one, or search for the best.")
    if isinstance(wanted, FunctionPolicy):
        return wanted
    return resolve_rule(view.optimum.system, wanted)


def _draw_curve(axes: Axes, curve: _Curve, colour: str) -> None:
    """Draw a curve, with a cross at each value that misses the fill rate target."""
    axes.plot(curve.values, curve.costs, ".-", color=colour, markersize=3.5, linewidth=1.2)
    if any(curve.misses_target):
        missing = np.array([curve.values, curve.costs])[:, list(curve.misses_target)]
        axes.plot(*missing, "x", color="black", markersize=4)
    last = curve.values[-1]
    plain_ticks(axes.xaxis, whole=isinstance(last, int), most=5 if last < 1000 else 3)


@own_settings()
def plot_costs(
    result: Result,
    rule: Wanted | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
) -> Figure:
    """Plot the exact cost as each of a policy's parameters moves away from its own value.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
        A model or a system is compared first.
    rule : QRPolicy, the name of one, or FunctionPolicy, optional
        By default the first rule among the policies, or else the best rule, or else the first
        `FunctionPolicy`. A value at which a function has no cost leaves a hole in its curve.
    ax : matplotlib.axes.Axes, optional
        Draw here. Its place is divided if the plot has several panels.
    width : float or str, optional
        For a journal: inches, or a length such as "8.4cm". The title is left to your caption.
    captions : bool
        False leaves out the title and the caveats, and keeps their text in ``figure.caption``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> figure = qrgap.plot_costs(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    """
    place, view = place_of(ax, width, captions), view_to_plot(result)
    optimum, engine = view.optimum, engine_for(view.optimum.system)
    policy = _policy_to_vary(view, rule)
    known_costs = (gap.cost for gap in view.gaps if gap.policy == policy)
    own_cost = next(known_costs, None) or engine.run(policy).cost()[0]
    if isinstance(policy, FunctionPolicy):
        short_name, name = "the policy", plain(policy, 60)
        curves = _function_curves(engine, policy)
    else:
        short_name, name = "the rule", f"the rule {policy}"
        curves = _rule_curves(engine, view.record, policy)
    colours = (each.style["color"] for each in subjects_of(view)[1:] if each.policy == policy)
    colour = next(colours, GREY)

    across = place.across(2 if len(curves) == 4 else min(len(curves), 3), 1.8)
    height = 0.7 + (1.4 if place.is_narrow else 2.2) * math.ceil(len(curves) / across)
    heading = Heading(view.record.name, f"Cost around {name}", caveats(optimum, shows_gaps=True))
    sheet = PlotSheet(place, heading, height)
    panels = sheet.wrapped_panels(len(curves), across, "y")
    y_label = "Cost" if place.is_narrow else COST
    for number, (axes, curve) in enumerate(zip(panels, curves, strict=True)):
        tidy(axes, curve.label, y_label if number % across == 0 else "")
        _draw_curve(axes, curve, colour)
        axes.plot(curve.own_value, own_cost, "s", color="black", markerfacecolor="white")
        axes.axhline(optimum.lower_bound, color=BLUE, linestyle="--", linewidth=1.2)
    low, high = panels[0].get_ylim()
    if high - low < 1e-3 * high:
        panels[0].set_ylim(0.999 * low, 1.001 * high)
    plain_ticks(panels[0].yaxis)
    entries = [
        key("one parameter changed", colour, "."),
        key(short_name if place.shows_title else name, "black", "s", "", markerfacecolor="white"),
        key("optimal cost" if optimum.is_tight else "lower bound", BLUE, line="--"),
    ]
    if any(any(curve.misses_target) for curve in curves):
        entries.append(key("misses the fill rate target", "black", "x", ""))
    return sheet.finish(entries)
