"""Simulation: a check of the exact costs, and the only way to price non-exponential times."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import positive, shown, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError
from qrgap.ctmc.inputs.notices import warn
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.mdp.engines import engine_for
from qrgap.policies.costs import evaluate
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import Policies, Wanted, labelled_policies, made, resolve, split_name
from qrgap.policies.optimal import solve
from qrgap.validation.simulation.batches import SLICES, WARM_UP
from qrgap.validation.simulation.durations import Times
from qrgap.validation.simulation.estimates import (
    NEVER_VARIED,
    Estimate,
    PolicyEstimate,
)
from qrgap.validation.simulation.leads import Lead
from qrgap.validation.simulation.order_table import SUPPLIERS
from qrgap.validation.simulation.players import Player, setting_of
from qrgap.validation.simulation.supplier import Supplier, supplier_of

# With no horizon given, runs of about these many events are tried until one is long enough.
DEFAULT_EVENTS = (2e7, 8e7, 3.2e8)
MAX_EVENTS = 1e12
MAX_PATH = 1_000_000
# Observed times whose mean is this many times off the model's are probably in another unit.
_SUSPECT_RATIO = 3


class _Mixture(NamedTuple):
    name: str
    places: tuple[int, int]  # Of its two policies.
    share: float  # Of the time under the first.


@dataclass(frozen=True, eq=False)
class Simulation(Displayed):
    """Policies run through the same outages and demands.

    Attributes
    ----------
    cost, standard_error, interval
        Those of the first policy.
    policies : tuple of PolicyEstimate
        In the order given. If "optimal" mixes two policies to meet a fill rate target, the one that
        meets it alone stands in its place, and the other comes last.
    differences : tuple of Estimate
        The cost of each later policy less that of the first.
    seed : int
    horizon : float
        The time over which costs were averaged, after a warm-up 1/32 as long.
    durations : dict
        The kind, mean and cv of the "up", "down", "primary_lead" and "secondary_lead" times. Those
        that follow the model's own law are left out.
    notes : tuple of str
        What else a reader of the costs must know.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> run = qrgap.simulate(model, ["optimal", qrgap.QRPolicy(q1=5, q2=20, r1=3)], horizon=1000)
    >>> run.differences[0].interval[0] > 0  # The rule is dearer.
    True
    """

    model: Model | Network = field(repr=False)
    policies: tuple[PolicyEstimate, ...]
    differences: tuple[Estimate, ...]
    seed: int
    horizon: float
    durations: dict[str, dict[str, str | float]]
    notes: tuple[str, ...] = field(default=(), repr=False)

    @property
    def cost(self) -> float:
        return self.policies[0].cost

    @property
    def standard_error(self) -> float:
        return self.policies[0].standard_error

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.policies[0].interval

    @property
    def _site(self) -> Model:
        return setting_of(self.model).site

    def _card(self) -> Card:
        from qrgap.validation.simulation.words import simulation_card

        return simulation_card(self, {})


def simulate(
    model: Model | Network,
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
    model : Model or Network
    policies : policy, name, or several as for `compare`
        Several meet the same outages and demands, and are compared with the first. A
        `FunctionPolicy` or `StatePolicy` starts from stock 1, as does any policy with lead
        times, stock-outs, batch demand, packs or several sites. Any other starts from an empty
        shelf.
    seed : int
        The same seed gives the same result.
    horizon : float, optional
        The time to average over. By default that of about 20 million events, and up to 16 times
        as long while the run is too short for an interval.
    up, down : Duration, str or list of float, optional
        The shape of the supplier's up and down times, which keep the model's mean. Or observed
        times, in the model's unit, which are drawn with replacement and keep their own mean.
        A UserWarning says if that mean is far from the model's.
    primary_lead, secondary_lead : Duration, str or list of float, optional
        Likewise for a supplier's lead time, in place of the model's Erlang one, such as "fixed".
        A policy that goes by the stage then sees the order's age, in equal shares of the mean.
    path : int
        The rows of sample path to keep for each policy, from the start.
    progress : callable, optional
        Called often with the share of the run that is done. A longer run starts again at 0.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> run = qrgap.simulate(model, "optimal", horizon=10_000, seed=1)
    >>> abs(run.cost - 12.3427) < 4 * run.standard_error
    True
    """
    setting = setting_of(model)
    supplier = supplier_of(setting.site, up, down)
    leads = setting.leads((primary_lead, secondary_lead))
    seed, path = whole("seed", seed, 0), whole("path", path, 0)
    if path > MAX_PATH:
        raise LimitError(f"path is {path:,} rows, and the limit is {MAX_PATH:,}. Ask for fewer.")
    if horizon is not None:
        horizon = positive("horizon", horizon)
    named, mixtures = _resolved(model, policies)
    if not named:
        raise InputError('policies is empty. Give a policy, or a name such as "optimal".')
    players = [setting.player(supplier, leads, *each) for each in named]
    rate = max(player.event_rate for player in players)
    if horizon is not None and horizon * rate > MAX_EVENTS:
        raise LimitError(
            f"horizon is {horizon:g}, or about {horizon * rate:.2g} events, and the limit is "
            f"{MAX_EVENTS:g}. Give at most {MAX_EVENTS / rate * 0.99:.3g}."
        )
    # Two digits, so that the horizon can be typed in to repeat the run.
    lengths = [horizon] if horizon else [float(f"{n / rate:.2g}") for n in DEFAULT_EVENTS]
    for length in lengths:
        result = _run(model, supplier, leads, players, seed, length, path, progress)
        estimates = (*result.policies, *result.differences)
        whole_set = all(p.fill_rate_interval and p.stock_out_cost_interval for p in result.policies)
        if whole_set and all(set(estimate.doubts) <= {NEVER_VARIED} for estimate in estimates):
            break
    for notice in _unit_notices(result):
        warn(notice)
    return replace(result, notes=tuple(_notes(result, leads, mixtures)))


def _unit_notices(run: Simulation) -> Iterator[str]:
    model = run._site
    means = {"primary_lead": model.primary_lead_time, "secondary_lead": model.secondary_lead_time}
    for phase in recurring_phases(model).values() if "up" in run.durations else ():
        means["up" if phase.available else "down"] = 1 / sum(phase.rates.values())
    for side, own in means.items():
        mean = float(run.durations[side]["mean"]) if side in run.durations else None
        if mean is not None and not 1 / _SUSPECT_RATIO < mean / own < _SUSPECT_RATIO:
            yield (
                f"the observed {side.replace('_', ' ')} times average {mean:.4g}, and the model's "
                f"{own:.4g}. Check that both use one unit of time."
            )


def _notes(run: Simulation, leads: list[Lead], mixtures: list[_Mixture]) -> Iterator[str]:
    if any(lead.mean for lead in leads):
        yield "A supplier with a lead time has at most one order in transit."
    asked = any(not isinstance(each.policy, QRPolicy) for each in run.policies)
    if asked and run._site.lead_time_stages > 1 and any(lead.law for lead in leads):
        yield (
            "These lead times have no stages, so a policy that goes by the stage sees the order's "
            f"age, in steps of 1/{run._site.lead_time_stages} of the mean lead time."
        )
    for name, places, share in mixtures:
        first, second = (run.policies[place] for place in places)
        cost = share * first.cost + (1 - share) * second.cost
        fill_rate = share * first.fill_rate + (1 - share) * second.fill_rate
        yield (
            f"{shown(name)} mixes two policies to meet the fill rate target: the first for "
            f"{share:.2%} of the time, and the second for the rest. So weighted, their estimates "
            f"give a cost of about {cost:.4g} and a fill rate of about {fill_rate:.5g}."
        )


def _resolved(
    model: Model | Network, policies: Policies | Wanted
) -> tuple[list[tuple[str, Policy]], list[_Mixture]]:
    """Return the policies by label, and the pairs among them that are one optimum."""
    named: list[tuple[str, Policy]] = []
    mixtures: list[_Mixture] = []
    labelled, seconds = labelled_policies(policies), []
    target = setting_of(model).site.fill_rate_target
    for name, given in labelled:
        wanted = made(model, given) if target else given
        is_optimal = isinstance(wanted, str) and split_name(wanted)[0] == "optimal"
        parts = solve(model).mixture if target and is_optimal else ()
        if len(parts) > 1:
            places = len(named), len(labelled) + len(mixtures)
            mixtures.append(_Mixture(name, places, parts[0].share))
            named.append((f"{name} (1 of 2)", parts[0].policy))
            seconds.append((f"{name} (2 of 2)", parts[1].policy))
        else:
            named.append((name, parts[0].policy if parts else _checked(model, wanted)))
    return named + seconds, mixtures


def _checked(model: Model | Network, wanted: Wanted) -> Policy:
    """Refuse what the rest of qrgap refuses. No number from these calls is used."""
    policy = resolve(model, wanted)
    engine_for(model).run(policy)
    # One run would show only one of several recurrent classes. A rule has one, except with packs.
    is_plain_rule = isinstance(policy, QRPolicy) and setting_of(model).site.pack_size == 1
    if not isinstance(wanted, str) and not is_plain_rule:
        with contextlib.suppress(ConvergenceError):
            evaluate(model, policy)
    return policy


def _run(
    model: Model | Network,
    supplier: Supplier,
    leads: list[Lead],
    players: list[Player],
    seed: int,
    horizon: float,
    path: int,
    progress: Callable[[float], None] | None,
) -> Simulation:
    def report(finished: int, share: float) -> None:
        if progress is not None:
            progress((finished + share) / len(players))

    ledgers, estimates = [], []
    for index, (name, policy, play, _, priced) in enumerate(players):
        run, targets = play(seed, WARM_UP + SLICES, horizon / SLICES, path, partial(report, index))
        ledgers.append(priced(run, targets, horizon))
        estimates.append(ledgers[-1].estimate(name, policy))
    differences = tuple(
        ledger.difference(own.name, ledgers[0], bool(own.doubts or estimates[0].doubts))
        for ledger, own in zip(ledgers[1:], estimates[1:], strict=True)
    )
    laws = {f"{s}_lead": lead.law for s, lead in zip(SUPPLIERS, leads, strict=True) if lead.law}
    durations: dict[str, dict[str, str | float]] = {
        side: {"kind": law.kind, "mean": law.mean, "cv": law.cv}
        for side, law in (supplier.laws | laws).items()
    }
    return Simulation(model, tuple(estimates), differences, seed, horizon, durations)
