"""The cost around a rule or a policy function, one parameter at a time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from itertools import compress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, UnfitPolicy
from qrgap.ctmc.record import BACKORDERED
from qrgap.ctmc.systems.kinds import record_of
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine
from qrgap.mdp.engines import engine_for
from qrgap.plots.canvas import own_settings, plain, plain_ticks, tidy
from qrgap.plots.palette import BLUE, GREY, key
from qrgap.plots.sheets import PlotSheet, Width, place_of
from qrgap.plots.subjects import COST, Result, comparison_of, scope_note, subjects
from qrgap.policies.comparison import Comparison
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import Wanted, resolve_rule
from qrgap.policies.optimal import optimum_view
from qrgap.policies.paper.methods import stock_limit

_MOST_PARAMETERS = 12
_AXES = {
    "q1": "Primary quantity $Q_1$",
    "q2": "Secondary quantity $Q_2$",
    "r1": "Reorder point $R_1$",
}
_R2 = {"r2": "Secondary reorder point $R_2$"}


def default_rule(comparison: Comparison) -> QRPolicy | None:
    """Return the first rule that the user gave, or else the best one."""
    policies = (gap.policy for gap in (*comparison.policies, *comparison.gaps))
    return next((policy for policy in policies if isinstance(policy, QRPolicy)), None)


def _neighbours(model: Model, rule: QRPolicy, name: str) -> list[int]:
    """Return values of one parameter, within half its size or a tenth of the highest stock."""
    own, top = getattr(rule, name), max(rule.up_to, rule.r2 + rule.q2, 1)
    most = own + stock_limit(model) - (rule.r2 + rule.q2 if name[1] == "2" else rule.up_to)
    least: float = {"r1": 0, "r2": -1}.get(name, 1)
    if name[0] == "r" and model.stock_outs == BACKORDERED:
        least = -math.inf
    reach = max(abs(own) // 2, top // 10, 5)
    leads = bool(model.primary_lead_time) + bool(model.secondary_lead_time)
    states = top * len(model.all_phases) * (top * model.lead_time_stages) ** leads
    count = (16 if states < 10_000 else 3) if leads else (16 if states < 100_000 else 5)
    ends = max(own - reach, least), min(own + reach, most)
    sides = [np.linspace(own, end, count) for end in ends]
    return sorted({round(value) for value in np.concatenate(sides).tolist()})


class _Curve(NamedTuple):
    label: str
    own: float
    values: list[Any]
    costs: list[float]
    misses: Sequence[bool] = ()  # Where a rule misses the fill rate target.


def _priced(engine: Engine, model: Model, rule: QRPolicy) -> tuple[float, bool]:
    """Return a rule's cost, and whether it misses the target."""
    try:
        if model.fill_rate_target is None:
            return engine.run(rule).cost()[0], False
        found = engine.run(rule).evaluation()
    except UnfitPolicy:  # With packs or batches, its cost may depend on the start.
        return math.nan, False
    return found.cost, not model.meets_target(found.fill_rate or 0.0)


def _rule_curves(engine: Engine, model: Model, rule: QRPolicy) -> list[_Curve]:
    curves, priced = [], functools.cache(functools.partial(_priced, engine, model))
    for name, label in (_AXES | (_R2 if record_of(model).can_run_out else {})).items():
        values = _neighbours(model, rule, name)
        changes: list[Any] = [{name: value} for value in values]
        found = [priced(dataclasses.replace(rule, **each)) for each in changes]
        costs, misses = zip(*found, strict=True)
        curves.append(_Curve(label, getattr(rule, name), values, list(costs), misses))
    return curves


def _function_curves(engine: Engine, policy: FunctionPolicy) -> list[_Curve]:
    def cost(name: str, value: float) -> float:
        try:
            changed = FunctionPolicy(policy.function, {**policy.parameters, name: value})
            return engine.run(changed).cost()[0]
        except (InputError, ConvergenceError):  # The curve has a hole where there is no cost.
            return math.nan

    given: Any = policy.parameters.items()
    numbers = {k: v for k, v in given if isinstance(v, Real) and not isinstance(v, bool)}
    numbers = {k: v for k, v in numbers.items() if math.isfinite(v)}
    if not 0 < len(numbers) <= _MOST_PARAMETERS:
        raise InputError(
            f"{policy} has {len(numbers)} parameters that are numbers. Give a FunctionPolicy with "
            f"1 to {_MOST_PARAMETERS}."
        )
    curves = []
    for name, own in numbers.items():
        whole, middle = isinstance(own, Integral), float(own)
        reach = max(abs(middle) / 2, 5) if whole else abs(middle) / 2 or 1
        around = (middle + reach * step / 10 for step in range(-10, 11))
        values = sorted({round(value) if whole else value for value in around})
        curves.append(_Curve(plain(name, 24), middle, values, [cost(name, v) for v in values]))
    return curves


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
    result : Comparison, Solution, BestInClass, Model or System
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
    place, comparison = place_of(ax, width, captions), comparison_of(result)
    model, optimal, engine = comparison.model, comparison.optimal, engine_for(comparison.model)
    if rule is None:
        functions = (g.policy for g in comparison.gaps if isinstance(g.policy, FunctionPolicy))
        rule = default_rule(comparison) or next(functions, None)
    if rule is None:
        raise InputError("There is no rule to plot costs around. Give one, or search for the best.")
    rule = rule if isinstance(rule, FunctionPolicy) else resolve_rule(model, rule)
    known = (gap.cost for gap in comparison.gaps if gap.policy == rule)
    own = next(known, None) or engine.run(rule).cost()[0]
    if isinstance(rule, FunctionPolicy):
        kind, title, curves = "policy", plain(rule, 60), _function_curves(engine, rule)
    else:
        kind, title, curves = "rule", f"the rule {rule}", _rule_curves(engine, model, rule)
    colour = next((s.style["color"] for s in subjects(comparison)[1:] if s.policy == rule), GREY)
    across = place.across(2 if len(curves) == 4 else min(len(curves), 3), 1.8)
    down = -(-len(curves) // across)
    note = scope_note(optimal, True)
    height = 0.7 + (1.4 if place.is_narrow else 2.2) * down
    sheet = PlotSheet(place, f"Cost around {title}", model.name, height, note)
    panels = sheet.panels(down, across, "y").ravel()
    for axes in panels[len(curves) :]:
        axes.remove()
    for number, (axes, curve) in enumerate(zip(panels, curves, strict=False)):
        tidy(axes, curve.label, "" if number % across else "Cost" if place.is_narrow else COST)
        axes.plot(curve.values, curve.costs, ".-", color=colour, markersize=3.5, linewidth=1.2)
        if missed := list(compress(zip(curve.values, curve.costs, strict=True), curve.misses)):
            axes.plot(*zip(*missed, strict=True), "x", color="black", markersize=4)
        axes.plot(curve.own, own, "s", color="black", markerfacecolor="white")
        axes.axhline(optimal.lower_bound, color=BLUE, linestyle="--", linewidth=1.2)
        last = curve.values[-1]
        plain_ticks(axes.xaxis, whole=isinstance(last, int), most=5 if last < 1000 else 3)
    low, high = panels[0].get_ylim()
    if high - low < 1e-3 * high:
        panels[0].set_ylim(0.999 * low, 1.001 * high)
    plain_ticks(panels[0].yaxis)
    entries = [
        key("one parameter changed", colour, "."),
        key(
            f"the {kind}" if place.shows_title else title, "black", "s", "", markerfacecolor="white"
        ),
        key("optimal cost" if optimum_view(optimal).is_tight else "lower bound", BLUE, line="--"),
    ]
    if any(any(curve.misses) for curve in curves):
        entries.append(key("misses the fill rate target", "black", "x", ""))
    return sheet.finish(entries)
