"""The templates, and the words and tables that fill them. Everything put in is escaped."""

from __future__ import annotations

import functools
from typing import Any

import jinja2

from qrgap.ctmc.evaluation import Evaluation
from qrgap.display import summary
from qrgap.display.formatting import estimate, number, printable
from qrgap.policies.comparison import Comparison


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("qrgap.display.pages", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )


def render(template: str, **values: Any) -> str:
    """Return a filled template."""
    return _environment().get_template(template).render(values)


def answer(comparison: Comparison) -> dict[str, Any]:
    """Return what ``qrgap solve`` prints, in parts."""
    model, optimal = comparison.model, comparison.optimal
    tight = summary.is_tight(optimal)
    return {
        "name": model.name,
        "headline": summary.headline(comparison),
        "rows": summary.gap_rows(comparison),
        "heading": "The optimal policy" if tight else "A policy within the optimum's bounds",
        "clauses": summary.optimal_clauses(optimal),
        "form": summary.form_sentence(optimal),
        "notes": summary.notes(comparison),
    }


_PARTS = {
    "holding_cost": "Holding cost",
    "waste_cost": "Waste cost",
    "primary_ordering_cost": "Primary ordering cost",
    "secondary_ordering_cost": "Secondary ordering cost",
    "mean_stock": "Mean stock",
    "primary_order_rate": "Primary orders per unit of time",
    "secondary_order_rate": "Secondary orders per unit of time",
}


def evaluation_rows(columns: list[tuple[str, Evaluation]]) -> list[list[str]]:
    """Return the table of each policy's cost and its parts, with its header."""
    priced = [each for _, each in columns]
    return [
        ["In the long run", *(label for label, _ in columns)],
        ["Cost", *(estimate(each.cost, each.lower_bound, each.upper_bound, 6) for each in priced)],
        *([text, *(number(getattr(e, key), 6) for e in priced)] for key, text in _PARTS.items()),
    ]
