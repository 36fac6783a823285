"""Objectives that a higher layer lends to Algorithm 1, by name.

The paper's printed formulas are in `validation`, which this layer may not import. This module
imports nothing heavy, so that ``import qrgap`` can fill it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from qrgap.ctmc.systems.model import Model
    from qrgap.policies.qr.rule import QRPolicy

Objective: TypeAlias = Callable[["Model", "QRPolicy"], float]

# Each entry loads its objective.
LENT: dict[str, Callable[[], Objective]] = {}
