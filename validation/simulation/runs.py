"""Simulation: a check of the exact costs, and the only way to price non-exponential times."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.inputs.checks import positive, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.engines import engine_for
from qrgap.policies.comparison import Policies, Wanted, labelled_policies
from qrgap.policies.costs import evaluate
from qrgap.policies.named import resolve
from qrgap.policies.qr.rule import QRPolicy
from qrgap.validation.simulation.batches import SLICES, WARM_UP
from qrgap.validation.simulation.durations import Times
from qrgap.validation.simulation.estimates import (
    NEVER_VARIED,
    Estimate,
    Ledger,
    PolicyEstimate,
    mean_demand,
)
from qrgap.validation.simulation.event_loop import run_policy
from qrgap.validation.simulation.order_table import OrderTable
from qrgap.validation.simulation.orders import orders_of
from qrgap.validation.simulation.supplier import Supplier, supplier_of

# With no horizon given, runs of about these many events are tried until one is long enough.
DEFAULT_EVENTS = (2e7, 8e7, 3.2e8)
MAX_EVENTS = 1e12
MAX_PATH = 1_000_000
# Observed times whose mean is this many times off the model's are probably in another unit.
_SUSPECT_RATIO = 3


@dataclass(frozen=True, eq=False)
class Simulation:
    """Policies run through the same outages and demands.

    Attributes
    ----------
    cost, standard_error, interval
        Those of the first policy.
    policies : tuple of PolicyEstimate
        In the order given.
    differences : tuple of Estimate
        The cost of each later policy less that of the first.
    seed : int
    horizon : float
        The time over which costs were averaged, after a warm-up 1/32 as long.
    durations : dict
        The kind, mean and cv of the "up" and "down" times. Empty if the model's own were used.
    """

    model: Model = field(repr=False)
    policies: tuple[PolicyEstimate, ...]
    differences: tuple[Estimate, ...]
    seed: int
    horizon: float
    durations: dict[str, dict[str, str | float]]

    @property
    def cost(self) -> float:
        return self.policies[0].cost

    @property
    def standard_error(self) -> float:
        return self.policies[0].standard_error

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.policies[0].interval


def simulate(
    model: Model,
    policies: Policies | Wanted,
    *,
    seed: int = 0,
    horizon: float | None = None,
    up: Times = None,
    down: Times = None,
    path: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Estimate the long-run cost of one or more policies by simulating events.

    Parameters
    ----------
    model : Model
    policies : policy, name, or several as for `compare`
        Several meet the same outages and demands, and are compared with the first. A
        `FunctionPolicy` or `StatePolicy` starts from stock 1, and any other from an empty shelf.
    seed : int
        The same seed gives the same result.
    horizon : float, optional
        The time to average over. By default that of about 20 million events, and up to 16 times
        as long while the run is too short for an interval.
    up, down : Duration, str or list of float, optional
        The shape of the supplier's up and down times, which keep the model's mean. Or observed
        times, in the model's unit, which are drawn with replacement and keep their own mean.
        A UserWarning says if that mean is far from the model's.
    path : int
        The rows of sample path to keep for each policy, from the start.
    progress : callable, optional
        Called often with the share of the run that is done. A longer run starts again at 0.

    Returns
    -------
    Simulation
    """
    supplier = supplier_of(checked_model(model), up, down)
    seed, path = whole("seed", seed, 0), whole("path", path, 0)
    if path > MAX_PATH:
        raise LimitError(f"path is {path:,} rows, and the limit is {MAX_PATH:,}. Ask for fewer.")
    if horizon is not None:
        horizon = positive("horizon", horizon)
    named = [(name, _checked(model, policy)) for name, policy in labelled_policies(policies)]
    if not named:
        raise InputError('policies is empty. Give a policy, or a name such as "optimal".')
    tables = [orders_of(model, policy, supplier.recurrent) for _, policy in named]
    rate = _event_rate(model, supplier, tables)
    if horizon is not None and horizon * rate > MAX_EVENTS:
        raise LimitError(
            f"horizon is {horizon:g}, or about {horizon * rate:.2g} events, and the limit is "
            f"{MAX_EVENTS:g}. Give at most {MAX_EVENTS / rate * 0.99:.3g}."
        )
    # Two digits, so that the horizon can be typed in to repeat the run.
    lengths = [horizon] if horizon else [float(f"{n / rate:.2g}") for n in DEFAULT_EVENTS]
    for length in lengths:
        result = _run(model, supplier, named, tables, seed, length, path, progress)
        estimates = (*result.policies, *result.differences)
        if all(set(estimate.doubts) <= {NEVER_VARIED} for estimate in estimates):
            break
    for notice in _unit_notices(result):
        warnings.warn(notice, stacklevel=2)
    return result


def _unit_notices(run: Simulation) -> Iterator[str]:
    recurrent = (p for p in run.model.all_phases if p.name not in run.model.transient_phases)
    for phase in recurrent if run.durations else ():
        side, own = "up" if phase.available else "down", 1 / sum(phase.rates.values())
        mean = float(run.durations[side]["mean"])
        if not 1 / _SUSPECT_RATIO < mean / own < _SUSPECT_RATIO:
            yield (
                f"the observed {side} times average {mean:.4g}, and the model's {own:.4g}. "
                "Check that both use one unit of time."
            )


def _checked(model: Model, wanted: Wanted) -> Policy:
    """Refuse what the rest of qrgap refuses. No number from these calls is used."""
    policy = resolve(model, wanted)
    engine_for(model).run(policy)
    if not isinstance(wanted, str) and not isinstance(policy, QRPolicy):
        # One run would show only one of several recurrent classes.
        with contextlib.suppress(ConvergenceError):
            evaluate(model, policy)
    return policy


def _event_rate(model: Model, supplier: Supplier, tables: list[OrderTable]) -> float:
    """Return the events per unit of time, with expiries counted at the highest stock."""
    top = max(max(orders.targets) for orders in tables)
    changes = float(supplier.entry_rates.sum())
    return mean_demand(model, supplier) + changes + model.expiry_rate * top


def _run(
    model: Model,
    supplier: Supplier,
    named: list[tuple[str, Policy]],
    tables: list[OrderTable],
    seed: int,
    horizon: float,
    path: int,
    progress: Callable[[float], None] | None,
) -> Simulation:
    def report(finished: int, share: float) -> None:
        if progress is not None:
            progress((finished + share) / len(named))

    ledgers, estimates = [], []
    for index, (name, policy) in enumerate(named):
        orders, slices = tables[index], (WARM_UP + SLICES, horizon / SLICES)
        run = run_policy(model, supplier, orders, seed, *slices, path, partial(report, index))
        ledgers.append(Ledger(model, supplier, orders, run, horizon))
        estimates.append(ledgers[-1].estimate(name, policy))
    differences = tuple(
        ledger.difference(own.name, ledgers[0], bool(own.doubts or estimates[0].doubts))
        for ledger, own in zip(ledgers[1:], estimates[1:], strict=True)
    )
    durations: dict[str, dict[str, str | float]] = {
        side: {"kind": law.kind, "mean": law.mean, "cv": law.cv}
        for side, law in supplier.laws.items()
    }
    return Simulation(model, tuple(estimates), differences, seed, horizon, durations)
