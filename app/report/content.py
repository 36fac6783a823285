"""Filling a template. Everything put in is escaped."""

from __future__ import annotations

import functools
from typing import Any

import jinja2

from qrgap.ctmc.display import html_list, html_table
from qrgap.ctmc.numerics.formatting import printable


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("qrgap.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )


def render(template: str, **values: Any) -> str:
    """Return a filled template."""
    return _environment().get_template(template).render(values, table=html_table, listed=html_list)
