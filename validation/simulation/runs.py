"""`simulate`: a check of the exact costs, and the only way to evaluate other laws of times.

A `Restatement` says again how one kind of system moves and what it pays, apart from the solver's
code. A *law* is a distribution, and the *horizon* is the simulated time that costs average over.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import positive, shown, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.kinds import AnySystem, find_qr_terms, not_a_system
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.ctmc.systems.periodic import PeriodicModel
from qrgap.mdp.engines import engine_for
from qrgap.policies.costs import evaluate
from qrgap.policies.kinds.qr_rule import QRPolicy, rule_text
from qrgap.policies.named import Policies, Wanted, labelled_policies, made, resolve, split_name
from qrgap.policies.optimal import solve
from qrgap.validation.simulation.batches import difference, estimate
from qrgap.validation.simulation.durations import GivenTimes, Times
from qrgap.validation.simulation.model_loop import ModelRestatement
from qrgap.validation.simulation.network_loop import NetworkRestatement
from qrgap.validation.simulation.periodic_loop import PeriodicRestatement
from qrgap.validation.simulation.restatement import (
    Progress,
    ReadyPolicy,
    Restatement,
    RunRecord,
    RunSettings,
)
from qrgap.validation.simulation.results import PolicyEstimate, Simulation, is_too_short
from qrgap.validation.simulation.system_loop import SystemRestatement

# A new kind of system is a file in this folder, and a line here.
_RESTATEMENTS: dict[type, Callable[..., Restatement]] = {
    Model: ModelRestatement,
    Network: NetworkRestatement,
    PeriodicModel: PeriodicRestatement,
    System: SystemRestatement,
}
# With no horizon given, these multiples of the default length are tried until one is long enough.
_DEFAULT_LENGTHS = (1, 4, 16)
MAX_EVENTS = 1e12
MAX_PATH = 1_000_000


class _Entrant(NamedTuple):
    """A policy to simulate."""

    name: str
    policy: Policy


class _Mixture(NamedTuple):
    """An optimum that mixes two policies to meet a fill rate target."""

    name: str
    places: tuple[int, int]  # Of its two policies, among those that are simulated.
    share: float  # Of the time under the first.


def simulate(
    model: AnySystem,
    policies: Policies | Wanted,
    *,
    seed: int = 0,
    horizon: float | None = None,
    up: Times = None,
    down: Times = None,
    primary_lead: Times = None,
    secondary_lead: Times = None,
    path: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Estimate the long-run cost of one or more policies by simulating events.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
        A `Model` or a `Network` is followed on one path, from a stock of 1. The others are followed
        on many paths at once, and a `System` by calling its functions.
    policies : policy, name, or several as for `compare`
        Several run on the same random numbers, and are compared with the first.
    seed : int
        The same seed gives the same result.
    horizon : float, optional
        The time to average over, on all paths together. By default that of about 20 million
        events, or 4 million on many paths, and up to 16 times as long while the run is too short
        for an interval.
    up, down : Duration, str or list of float, optional
        The shape of the supplier's up and down times, which keep the model's mean. Or observed
        times, in the model's unit, which are drawn with replacement and keep their own mean.
        A UserWarning says if that mean is far from the model's. Not for a `System`.
    primary_lead, secondary_lead : Duration, str or list of float, optional
        Likewise for a supplier's lead time, in place of the model's Erlang one, such as "fixed".
        A policy that goes by the stage then sees the order's age, in equal shares of the mean.
    path : int
        The most rows of sample path to keep for each policy, from the start of its first path.
    progress : callable, optional
        Called often with the share of the run that is done. A longer run starts again at 0.

    Returns
    -------
    Simulation

    Notes
    -----
    A run gets no interval if a phase was entered under 200 times, too few long or skewed times were
    drawn, a rare event drives the cost or the difference, or the cost drifts slowly. On many paths,
    it also gets none if a variable drifts slowly or has not settled after the warm-up.

    Many paths start at states drawn evenly from those that recur under the policy. The first of
    them, which is the sample path, begins at a `System`'s `start` if it has one.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> run = qrgap.simulate(model, "optimal", horizon=10_000, seed=1)
    >>> abs(run.cost - 12.3427) < 4 * run.standard_error
    True
    """
    restatement = _restatement_of(model, GivenTimes(up, down, primary_lead, secondary_lead))
    seed = whole("seed", seed, 0)
    path = whole("path", path, 0)
    if path > MAX_PATH:
        raise LimitError(f"path is {path:,} rows, and the limit is {MAX_PATH:,}. Ask for fewer.")
    if horizon is not None:
        horizon = positive("horizon", horizon)
    entrants, mixtures = _resolved(model, restatement, policies)
    bound = [restatement.bind(entrant.policy) for entrant in entrants]
    event_rate = max(each.event_rate for each in bound)
    durations: dict[str, dict[str, str | float]] = {
        key: {"kind": law.kind, "mean": law.mean, "cv": law.cv}
        for key, law in restatement.laws.items()
    }
    for length in _horizons(horizon, event_rate, restatement.default_events):
        settings = RunSettings(seed, length, length * event_rate, path)
        records = _run_all(bound, settings, progress)
        estimates, differences, notes = [], [], []
        for (name, policy), record in zip(entrants, records, strict=True):
            cost = estimate(name, record.costs)
            estimates.append(PolicyEstimate(**vars(cost), **vars(record.figures), policy=policy))
            if record is not records[0]:
                differences.append(difference(name, record.costs, records[0].costs))
            notes += [note for note in record.notes if note not in notes]
        notes += [_mixture_note(mixture, estimates) for mixture in mixtures]
        result = Simulation(
            model=model,
            policies=tuple(estimates),
            differences=tuple(differences),
            seed=seed,
            horizon=length,
            durations=durations,
            notes=tuple(notes),
            fill_rate_target=restatement.fill_rate_target,
        )
        if not is_too_short(result):
            break
    return result


def _restatement_of(model: object, times: GivenTimes) -> Restatement:
    for kind, restatement in _RESTATEMENTS.items():
        if isinstance(model, kind):
            return restatement(model, times)
    raise not_a_system(model)


def _resolved(
    model: AnySystem, restatement: Restatement, policies: Policies | Wanted
) -> tuple[list[_Entrant], list[_Mixture]]:
    """Return the policies to simulate, and the pairs among them that are one optimum."""
    labelled = labelled_policies(policies)
    if not labelled:
        raise InputError('policies is empty. Give a policy, or a name such as "optimal".')
    entrants: list[_Entrant] = []
    second_halves: list[_Entrant] = []
    mixtures = []
    for name, given in labelled:
        if isinstance(given, QRPolicy) and name == str(given):
            name = rule_text(given, find_qr_terms(model))
        wanted = made(model, given)
        is_optimal = isinstance(wanted, str) and split_name(wanted)[0] == "optimal"
        if not (is_optimal and restatement.fill_rate_target):
            entrants.append(_Entrant(name, _checked(model, restatement, wanted)))
            continue
        first, *others = solve(model).mixture
        if others:
            places = len(entrants), len(labelled) + len(second_halves)
            mixtures.append(_Mixture(name, places, first.share))
            second_halves.append(_Entrant(f"{name} (2 of 2)", others[0].policy))
        entrants.append(_Entrant(f"{name} (1 of 2)" if others else name, first.policy))
    return entrants + second_halves, mixtures


def _checked(model: AnySystem, restatement: Restatement, wanted: Wanted) -> Policy:
    """Return the `wanted` policy, or refuse it as `evaluate` would. No exact cost is kept."""
    policy = resolve(model, wanted)
    if isinstance(wanted, str) or restatement.surely_has_one_class(policy):
        engine_for(model).run(policy)
    else:
        # Only evaluating shows several recurrent classes, of which a run would see just one.
        with contextlib.suppress(ConvergenceError):
            evaluate(model, policy)
    return policy


def _horizons(given: float | None, event_rate: float, default_events: float) -> list[float]:
    """Return the horizons to try in turn."""
    if given is None:
        # Two digits, so that the horizon can be typed in to repeat the run.
        return [float(f"{n * default_events / event_rate:.2g}") for n in _DEFAULT_LENGTHS]
    if given * event_rate > MAX_EVENTS:
        raise LimitError(
            f"horizon is {given:g}, or about {given * event_rate:.2g} events, and the limit is "
            f"{MAX_EVENTS:g}. Give at most {MAX_EVENTS / event_rate * 0.99:.3g}."
        )
    return [given]


def _run_all(
    bound: Sequence[ReadyPolicy], settings: RunSettings, progress: Progress | None
) -> list[RunRecord]:
    """Run each policy in turn, and report the share of all the runs that is done."""

    def report(finished: int, share: float) -> None:
        if progress is not None:
            progress((finished + share) / len(bound))

    return [each.run(settings, partial(report, index)) for index, each in enumerate(bound)]


def _mixture_note(mixture: _Mixture, estimates: Sequence[PolicyEstimate]) -> str:
    """Return a sentence with the cost and the fill rate of a mixture as a whole."""
    first, second = (estimates[place] for place in mixture.places)
    share = mixture.share
    cost = share * first.cost + (1 - share) * second.cost
    fill_rate = share * (first.fill_rate or 0.0) + (1 - share) * (second.fill_rate or 0.0)
    return (
        f"{shown(mixture.name)} mixes two policies to meet the fill rate target: the first for "
        f"{share:.2%} of the time, and the second for the rest. So weighted, their estimates "
        f"give a cost of about {cost:.4g} and a fill rate of about {fill_rate:.5g}."
    )
