"""A message with a remedy, where a dataclass would raise a TypeError for its keywords."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type[Any])


def explaining_keys(
    refuse: Callable[[Mapping[str, object], tuple[str, ...]], None],
) -> Callable[[_Class], _Class]:
    """Have `refuse(given, known)` raise in place of the TypeError for an unknown or missing key."""

    def decorate(cls: _Class) -> _Class:
        generated, known = cls.__init__, tuple(field.name for field in fields(cls))

        @wraps(generated)
        def init(self: object, /, **keys: object) -> None:
            try:
                generated(self, **keys)
                return
            except TypeError as error:
                failure = error
            refuse(keys, known)
            raise failure

        cls.__init__ = init
        return cls

    return decorate
