"""Editing a parsed certificate."""

import copy


def changed(certificate, path, value):
    """Return a copy with `value` at a path, which may be dotted text.

    A function is applied to the old value, and `...` removes the key.
    """
    if isinstance(path, str):
        path = [int(step) if step.isdigit() else step for step in path.split(".")]
    *steps, last = path
    result = inner = copy.copy(certificate)
    for step in steps:  # What is off the path is shared with the original.
        inner[step] = copy.copy(inner[step])
        inner = inner[step]
    if value is ...:
        del inner[last]
    else:
        inner[last] = value(inner[last]) if callable(value) else value
    return result
