"""A simulation as JSON data, and its sample paths as CSV."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from qrgap import __version__
from qrgap.reading.observed import Observed
from qrgap.validation.simulation.estimates import PolicyEstimate
from qrgap.validation.simulation.paths import Step, SupplyStep
from qrgap.validation.simulation.runs import Simulation
from qrgap.writing.atomic import FilePath
from qrgap.writing.cells import text_cell, write_csv
from qrgap.writing.results import PARTS

FORMAT = "qrgap.simulation"


def _entry(estimate: PolicyEstimate) -> dict[str, Any]:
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
        "parts": {key: getattr(estimate, key) for key in PARTS},
        "policy": policy.to_dict(),
    }


def simulation_dict(run: Simulation, read: Mapping[str, Observed]) -> dict[str, Any]:
    """Return what ``qrgap simulate --json`` prints. `read` has the times that came from files."""
    keys = "seed", "horizon", "durations", "cost", "standard_error", "interval", "notes"
    return {
        "format": FORMAT,
        "version": 2 if run.model.later_keys else 1,
        "qrgap_version": __version__,
        "model": run.model.to_dict(),
        **{key: getattr(run, key) for key in keys},
        "observed": {
            side: {"file": found.file, "column": found.column, "count": len(found.times)}
            for side, found in read.items()
        },
        "policies": [_entry(estimate) for estimate in run.policies],
        "differences": [asdict(difference) for difference in run.differences],
    }


def write_paths(run: Simulation, path: FilePath) -> None:
    """Write each policy's sample path, one below the other."""
    labels = {name: text_cell(name) for name in run.model.phase_names}
    rows = (
        (label, *step._replace(phase=labels[step.phase]))
        for estimate in run.policies
        for label in [text_cell(estimate.name)]
        for step in estimate.path
    )
    fields = (Step if run.model.is_simple else SupplyStep)._fields
    write_csv(path, ("policy", *fields), rows, [*labels, *(e.name for e in run.policies)])
