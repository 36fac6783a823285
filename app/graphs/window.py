"""A user's window on a graph, as the positions of each variable that it keeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qrgap.ctmc.graph import Box
from qrgap.ctmc.inputs.checks import shown, suggestion, whole
from qrgap.ctmc.inputs.errors import InputError

Ends = tuple[int | None, int | None]
Wish = Mapping[str, Ends | int | str | range | tuple[str | None, str | None]]


def merged(window: Any, stock: Any) -> dict[str, Any]:
    """Return `window` with the `stock` window in it, having checked the form of both."""
    if window is not None and not isinstance(window, Mapping):
        raise InputError(
            f'window is {shown(window)}. Give values by variable, such as {{"stock": (1, 20)}}.'
        )
    wishes = dict(window or {})
    if stock is None:
        return wishes
    if not isinstance(stock, tuple | list) or len(stock) != 2:
        raise InputError(f"stock is {shown(stock)}. Give (lowest, highest), such as (1, 20).")
    if "stock" in wishes:
        raise InputError("The window on stock is given twice. Leave one out.")
    _numbers("stock", *stock)
    return wishes | {"stock": stock}


def positions(box: Box, wishes: Mapping[str, Any]) -> dict[str, range]:
    """Return what is kept of every variable."""
    kept = box.whole
    for name, wish in wishes.items():
        if name not in box.variables:
            raise InputError(
                f"The window names {shown(name)}, which is no variable. "
                + suggestion(name, box.variables)
            )
        values, ends = box.variables[name], _ends(name, wish)
        kept[name] = (
            _of_range(name, values, *ends)
            if isinstance(values, range)
            else _of_labels(name, values, *ends)
        )
    return kept


def _ends(name: str, wish: Any) -> tuple[Any, Any]:
    if isinstance(wish, range) and wish.step == 1:
        return wish.start, wish.stop - 1
    if isinstance(wish, tuple | list) and len(wish) == 2:
        return wish[0], wish[1]
    if isinstance(wish, tuple | list | range | set):
        raise InputError(
            f"The window on {shown(name)} is {shown(wish)}. Give one value, or (lowest, highest)."
        )
    return wish, wish


def _numbers(name: str, low: Any, high: Any) -> Ends:
    name = shown(name)[1:-1]
    low = None if low is None else whole(f"The window's lowest {name}", low)
    least = -float("inf") if low is None else low
    return low, None if high is None else whole(f"The window's highest {name}", high, least)


def _of_range(name: str, values: range, *ends: Any) -> range:
    low, high = _numbers(name, *ends)
    first = 0 if low is None else max(0, -((values.start - low) // values.step))
    stop = (
        len(values) if high is None else min(len(values), (high - values.start) // values.step + 1)
    )
    if stop <= first:
        name = shown(name)[1:-1]
        raise InputError(
            f"The {name} window holds no state: {name} runs from {values[0]} to {values[-1]}"
            + f" in steps of {values.step}" * (values.step > 1)
            + ". Give a window that overlaps this."
        )
    return range(first, stop)


def _of_labels(name: str, labels: tuple[str, ...], low: Any, high: Any) -> range:
    for end in (low, high):
        if end is not None and end not in labels:
            raise InputError(
                f"The window has a {name} of {shown(end)}, which the model lacks. "
                + suggestion(end, labels)
            )
    first = 0 if low is None else labels.index(low)
    last = len(labels) - 1 if high is None else labels.index(high)
    if last < first:
        raise InputError(
            f"The window on {name} runs from {shown(low)} to {shown(high)}, which the model lists "
            "the other way round. Swap them."
        )
    return range(first, last + 1)
