"""The paper's model as the race poses it: five numbers, a grid for the peers, and the answer."""

from __future__ import annotations

import json
import tomllib
from dataclasses import dataclass
from typing import Any

from benchmarks.measure import ROOT

EXAMPLES = ROOT / "examples"

# The stock levels that the peers are told to use. qrgap is told none.
LEVELS = {"small": 100, "medium": 600, "large": 2500}

# The relative error that the peers are asked for. qrgap keeps its default of 1e-9, and proves it.
PEER_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`known_cost` judges the answers, and scales the tolerances that must be absolute."""

    demand_rate: float
    disruption_rate: float
    recovery_rate: float
    holding_cost: float
    secondary_fixed_cost: float
    levels: int
    known_cost: float


def known_costs() -> list[dict[str, Any]]:
    """Return the tests' reference values: entries with a "model" and its "optimal_cost"."""
    reference = json.loads((ROOT / "tests/support/reference.json").read_text(encoding="utf-8"))
    return list(reference["paper_model"])


def known_problem(keys: dict[str, Any], levels: int) -> Problem:
    """Return the problem with these keys, and its cost from the tests' reference values."""
    (entry,) = (each for each in known_costs() if each["model"] == keys)
    return Problem(**keys, levels=levels, known_cost=entry["optimal_cost"])


def example_keys(name: str) -> dict[str, Any]:
    """Return the keys of a model in examples/."""
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def example(name: str) -> Problem:
    """Return the small, medium or large model."""
    return known_problem(example_keys(name), LEVELS[name])
