"""A hook by which results show in a notebook, though this layer knows no format for people."""

from __future__ import annotations

from collections.abc import Callable

_renderers: list[Callable[[object], str | None]] = []


def render_with(renderer: Callable[[object], str | None]) -> None:
    """From now on, `renderer` makes the HTML of every `Displayed` object."""
    _renderers[:] = [renderer]


class Displayed:
    """A result that a notebook shows as HTML."""

    __slots__ = ()

    def _repr_html_(self) -> str | None:
        return _renderers[0](self) if _renderers else None
