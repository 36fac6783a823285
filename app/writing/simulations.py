"""A simulation as JSON data, and its sample paths as CSV."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from qrgap import __version__
from qrgap.ctmc.systems.network import Network
from qrgap.reading.observed import Observed
from qrgap.validation.simulation.estimates import PolicyEstimate
from qrgap.validation.simulation.paths import SitesStep, Step, SupplyStep
from qrgap.validation.simulation.runs import Simulation
from qrgap.writing.atomic import FilePath
from qrgap.writing.cells import text_cell, write_csv
from qrgap.writing.names import version_for
from qrgap.writing.results import PARTS

FORMAT = "qrgap.simulation"


def _entry(estimate: PolicyEstimate, parts: tuple[str, ...]) -> dict[str, Any]:
    keys = "name", "cost", "standard_error", "interval", "doubts", "events"
    more = (
        "fill_rate",
        "fill_rate_interval",
        "meets_target",
        "stock_out_cost",
        "stock_out_cost_interval",
    )
    policy: Any = estimate.policy
    return {key: getattr(estimate, key) for key in (*keys, *more)} | {
        "parts": {key: getattr(estimate, key) for key in parts},
        "policy": policy.to_dict(),
    }


def simulation_dict(run: Simulation, read: Mapping[str, Observed]) -> dict[str, Any]:
    """Return what ``qrgap simulate --json`` prints. `read` has the times that came from files."""
    keys = "seed", "horizon", "durations", "cost", "standard_error", "interval", "notes"
    parts = (*PARTS, "transfer_cost", "transfer_rate") if isinstance(run.model, Network) else PARTS
    return {
        "format": FORMAT,
        "version": version_for(run.model),
        "qrgap_version": __version__,
        "model": run.model.to_dict(),
        **{key: getattr(run, key) for key in keys},
        "observed": {
            side: {"file": found.file, "column": found.column, "count": len(found.times)}
            for side, found in read.items()
        },
        "policies": [_entry(estimate, parts) for estimate in run.policies],
        "differences": [asdict(difference) for difference in run.differences],
    }


def write_paths(run: Simulation, path: FilePath) -> None:
    """Write each policy's sample path, one below the other."""
    cell, header = functools.cache(text_cell), [k for k, _ in _columns(run.policies[0].path[0])]
    texts = [*(each.name for each in run.policies), *run.model.phase_names, *header]
    rows = (
        [cell(estimate.name), *(cell(v) if isinstance(v, str) else v for _, v in _columns(step))]
        for estimate in run.policies
        for step in estimate.path
    )
    write_csv(path, ("policy", *map(cell, header)), rows, texts)


def _columns(step: Step | SupplyStep | SitesStep) -> Iterator[tuple[str, Any]]:
    """Yield a step by column. A network has one for each stock and each action."""
    for name, value in zip(step._fields, step, strict=True):
        yield from value.items() if isinstance(value, dict) else [(name, value)]
