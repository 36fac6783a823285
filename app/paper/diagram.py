"""Figure 2: a small rule's transition diagram for each Case, read off its chain."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.typing import LineStyleType

from qrgap.ctmc.systems.model import Model
from qrgap.paper.style import legend, panels
from qrgap.plots.palette import BLUE, GREEN, GREY, ORANGE, VERMILION, key
from qrgap.policies.costs import chain, evaluate
from qrgap.policies.kinds.qr_rule import QRPolicy

_RULES = {
    "Case 1: Q2 < R1": QRPolicy(3, 2, 3),
    "Case 2: R1 ≤ Q2 ≤ Q1 + R1": QRPolicy(4, 4, 2),
    "Case 3: Q2 > Q1 + R1": QRPolicy(2, 6, 2),
}
_KINDS: dict[str, tuple[str, str, LineStyleType]] = {
    "demand": ("demand (λ)", GREY, "-"),
    "primary": ("primary order (λ)", BLUE, "-"),
    "secondary": ("secondary order (λ)", VERMILION, "-."),
    "shortage": ("shortage (μ)", ORANGE, ":"),
    "recovery": ("recovery, with any top-up (α)", GREEN, "--"),
}
# The diagram is the same for all positive rates.
_MODEL = Model(
    demand_rate=3, disruption_rate=1, recovery_rate=2, holding_cost=1, secondary_fixed_cost=1
)


def _kind_and_bend(start: tuple[int, int], end: tuple[int, int]) -> tuple[str, float]:
    """Return the kind of a transition, and how its arrow bends. A place is (is down, stock)."""
    (was_down, before), (is_down, after) = start, end
    if was_down and not is_down:
        return "recovery", 0.1 if before == after else -0.04
    if is_down and not was_down:
        return "shortage", 0.1
    if after <= before:
        return "demand", 0.0
    bend = 0.77 / (after - before) ** 0.4
    return ("secondary", bend) if is_down else ("primary", -bend)


def _draw(axes: Axes, rule: QRPolicy) -> None:
    found, distribution = chain(_MODEL, rule), evaluate(_MODEL, rule).distribution
    places = {
        index: (found.phases.index(state[1]), state[0])
        for index, state in enumerate(found.states)
        if distribution[state] > 0
    }
    for down, stock in places.values():
        box = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": "black"}
        axes.text(down, stock, f"{stock},{'AU'[down]}", ha="center", va="center", bbox=box)
    for source, target in zip(*found.generator.nonzero(), strict=True):
        if source == target or source not in places:
            continue
        start, end = places[source], places[target]
        kind, bend = _kind_and_bend(start, end)
        arrow = FancyArrowPatch(start, end, arrowstyle="-|>", connectionstyle=f"arc3,rad={bend}")
        arrow.set(color=_KINDS[kind][1], linestyle=_KINDS[kind][2], mutation_scale=11, lw=1.3)
        arrow.shrinkA = arrow.shrinkB = 15
        axes.add_patch(arrow)
    axes.set(xlim=(-0.65, 1.8), ylim=(0.6, 6.4))
    axes.set_axis_off()


def figure_2() -> Figure:
    """Return the three diagrams."""
    title = "Figure 2. States (stock, Available or Unavailable) and transitions in each Case"
    figure, axes = panels(title, 1, 3, 5.4)
    for each, (name, rule) in zip(axes.flat, _RULES.items(), strict=True):
        each.set_title(f"{name}\n(Q1, Q2, R1) = {rule}", fontsize=10)
        _draw(each, rule)
    legend(figure, [key(label, colour, line=line) for label, colour, line in _KINDS.values()])
    return figure
