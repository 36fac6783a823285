"""Which event loop and which ledger serve each kind of model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.network import Network
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.validation.simulation.durations import Times
from qrgap.validation.simulation.estimates import Ledger, SiteLedger, mean_demand
from qrgap.validation.simulation.event_loop import Run, run_policy
from qrgap.validation.simulation.leads import Lead, leads_of
from qrgap.validation.simulation.orders import orders_of
from qrgap.validation.simulation.sites_ledger import NetworkLedger
from qrgap.validation.simulation.sites_loop import run_sites
from qrgap.validation.simulation.supplier import Supplier
from qrgap.validation.simulation.supply_loop import run_with_supply

_PILOT_EVENTS = 1e4
_Rule = TypeVar("_Rule")


class Player(NamedTuple):
    """A policy, ready to run."""

    name: str
    policy: Policy
    # From the seed, the slices, their length, the rows of path and the reporter: the run, and the
    # size that each supplier's orders can have.
    play: Callable[[int, int, float, int, Callable[[float], None]], tuple[Run, tuple[int, ...]]]
    event_rate: float
    ledger: Callable[[Run, tuple[int, ...], float], Ledger]  # From those two, and the horizon.


class OneSite:
    """A `Model` to simulate."""

    def __init__(self, model: Model) -> None:
        self.site = model

    def leads(self, given: tuple[Times, Times]) -> list[Lead]:
        return leads_of(self.site, given)

    def player(self, supplier: Supplier, leads: list[Lead], name: str, policy: Policy) -> Player:
        model, rate = self.site, _event_rate([self.site], supplier)
        ledger = partial(SiteLedger, model, supplier, leads)
        if not model.is_simple:
            play = partial(run_with_supply, model, supplier, leads, _of_kind(policy, QRPolicy))
            return _piloted(Player(name, policy, play, rate, ledger))
        orders = orders_of(model, policy, supplier.recurrent)
        rate += model.expiry_rate * max(orders.targets)
        run = partial(run_policy, model, supplier, orders)
        return Player(name, policy, lambda *a: (run(*a), orders.targets), rate, ledger)


class SeveralSites:
    """A `Network` to simulate. `site` is any one: they share the supplier, and serve alike."""

    def __init__(self, network: Network) -> None:
        self.network, self.site = network, next(iter(network.models.values()))

    def leads(self, given: tuple[Times, Times]) -> list[Lead]:
        if any(times is not None for times in given):
            raise InputError("With several sites, orders arrive at once. Leave out the lead times.")
        return leads_of(self.site, given)

    def player(self, supplier: Supplier, leads: list[Lead], name: str, policy: Policy) -> Player:
        network, rate = self.network, _event_rate(self.network.models.values(), supplier)
        play = partial(run_sites, network, supplier, _of_kind(policy, SharingRule))
        return _piloted(Player(name, policy, play, rate, partial(NetworkLedger, network, supplier)))


def setting_of(model: object) -> OneSite | SeveralSites:
    """Return how `model` is simulated, or refuse one that cannot be."""
    return SeveralSites(model) if isinstance(model, Network) else OneSite(checked_model(model))


def _event_rate(sites: Iterable[Model], supplier: Supplier) -> float:
    """Return the rate of the events that no policy changes."""
    return sum(mean_demand(site, supplier) for site in sites) + float(supplier.entry_rates.sum())


def _piloted(player: Player) -> Player:
    """Raise the rate of events to what a short run shows."""
    pilot, _ = player.play(0, 1, _PILOT_EVENTS / player.event_rate, 0, lambda _: None)
    return player._replace(event_rate=player.event_rate * max(1.0, pilot.events / _PILOT_EVENTS))


def _of_kind(policy: Policy, rule: type[_Rule]) -> _Rule | FunctionPolicy | StatePolicy:
    if not isinstance(policy, (rule, FunctionPolicy, StatePolicy)):
        raise InputError(
            f"policy is {shown(policy)}. For this model the simulator takes a {rule.__name__}, a "
            "FunctionPolicy or a StatePolicy."
        )
    return policy
