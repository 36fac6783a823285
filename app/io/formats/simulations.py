"""A simulation as JSON data, and its sample paths as CSV."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import asdict

from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import record_of
from qrgap.io.formats.results import PARTS, system_heading
from qrgap.io.reading.observed import Observed
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.rows import set_apart, text_cell, write_csv
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.validation.simulation.results import PathStep, PolicyEstimate, Simulation

FORMAT = "qrgap.simulation"
_RUN_FIELDS = "seed", "horizon", "durations", "cost", "standard_error", "interval", "notes"
_POLICY_FIELDS = (
    *("name", "cost", "standard_error", "interval", "doubts", "events", "means", "action_rates"),
    *("fill_rate", "fill_rate_interval", "meets_target"),
    *("stock_out_cost", "stock_out_cost_interval"),
)


def simulation_dict(run: Simulation, observed: Mapping[str, Observed]) -> dict[str, object]:
    """Return what ``qrgap simulate --json`` prints. `observed` has the times read from files."""
    return {
        **system_heading(FORMAT, record_of(run.model)),
        **{key: getattr(run, key) for key in _RUN_FIELDS},
        "observed": {
            key: {"file": found.file, "column": found.column, "count": len(found.times)}
            for key, found in observed.items()
        },
        "policies": [_policy_entry(estimate) for estimate in run.policies],
        "differences": [asdict(difference) for difference in run.differences],
    }


def _policy_entry(estimate: PolicyEstimate) -> dict[str, object]:
    """Return one policy's figures. Its "parts" are the usual ones, or else the system's own."""
    named = {key: getattr(estimate, key) for key in (*PARTS, "transfer_cost", "transfer_rate")}
    return {
        **{key: getattr(estimate, key) for key in _POLICY_FIELDS},
        "parts": estimate.parts if None in named.values() else named,
        "policy": _policy_dict(estimate.policy),
    }


def _policy_dict(policy: Policy) -> object:
    """Return a policy as in a file, or None for a function, which cannot be written."""
    if isinstance(policy, FunctionPolicy):
        return None
    return policy.to_dict()  # type: ignore[attr-defined]


def write_paths(run: Simulation, path: FilePath) -> None:
    """Write each policy's sample path, one below the other."""
    cell = functools.cache(text_cell)
    names = [name for name, _ in _columns(run.policies[0].path[0])]
    header = ["policy", *set_apart(names, ["policy"], "_")]

    def rows() -> Iterator[list[object]]:
        for estimate in run.policies:
            for step in estimate.path:
                values = [estimate.name, *(value for _, value in _columns(step))]
                yield [cell(value) if isinstance(value, str) else value for value in values]

    texts = set(header)
    for row in rows():
        texts.update(value for value in row if isinstance(value, str))
    write_csv(path, [cell(name) for name in header], rows(), texts)


def _columns(step: PathStep) -> Iterator[tuple[str, object]]:
    """Yield a step by column. A field that is a mapping gives a column for each of its keys."""
    for name, value in step._asdict().items():
        if isinstance(value, Mapping):
            yield from value.items()
        else:
            yield name, value
