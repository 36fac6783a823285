"""Certificates of several sites, whose bounds are held to literal models."""

import functools
import json
import random

import pytest

import qrgap
from qrgap.validation.verifier.__main__ import main
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import (
    lower_bound,
    minimize_over_actions,
)
from qrgap.validation.verifier.network import ExactNetwork
from qrgap.validation.verifier.reading import read_state_values
from support import FULL
from support.certificates import changed
from support.sites import Literal, random_sharing_rule, sharing_cost, sites_optimum, tiny_network

SEEDS = range(150) if FULL else (0, 2, 5, 7, 9)


def certified(network, folder, policies=()):
    result = qrgap.compare(network, list(policies), best_qr=False)
    qrgap.save_certificate(result, folder / "proof.json")
    return json.loads((folder / "proof.json").read_text())


def hoarders(**keys):
    """Long outages and a dear secondary supplier, so that the optimum holds more than a few."""
    sites = [{"name": "a", "holding_cost": 0.2}, {"name": "b", "holding_cost": 2}]
    rates = {"demand_rate": 1, "disruption_rate": 1, "recovery_rate": 0.5}
    costs = {"secondary_fixed_cost": 12, "primary_fixed_cost": 1, "transfer_fixed_cost": 0.25}
    return qrgap.Network(sites=sites, **rates | costs | keys)


def proved(keys, values):
    system = ExactNetwork(keys)
    return lower_bound(system, read_state_values(system, values))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_network_and_its_sharing_rule_are_proved(seed, tmp_path):
    network = tiny_network(seed)
    rule = random_sharing_rule(network, seed)
    certificate = certified(network, tmp_path, [rule])
    assert "Proved: for the sharing rule [" in "\n".join(verify(certificate))
    low, high = certificate["policies"][0]["cost_bounds"]
    assert low - 1e-9 <= sharing_cost(network, rule) <= high + 1e-9


@pytest.mark.parametrize("keys", [{}, {"expiry_rate": 0.1, "transfer_unit_cost": 0.125}])
def test_values_that_are_optimal_under_a_ceiling_prove_no_more_than_the_true_optimum(
    keys, tmp_path
):
    network = hoarders(**keys)
    optimum = sites_optimum(network, 14)
    for capacity in (1, 2, 3):
        cramped = certified(network.replace(capacity=capacity), tmp_path)
        assert cramped["lower_bound"] > 1.02 * optimum
        assert proved(network.to_dict(), cramped["values"]) <= optimum + 1e-9


@pytest.mark.parametrize("seed", range(150) if FULL else range(10))
def test_no_state_beyond_the_box_has_a_lower_drift_than_its_image(seed):
    """The argument for no ceiling, state by state, for any W and the literal decisions."""
    network, rng = tiny_network(seed), random.Random(seed)
    system, spec = ExactNetwork(network.to_dict()), Literal(network)
    count, phases = len(spec.sites), system.labels["phase"]
    ends = [(1, rng.randint(1, 5 - count)) for _ in range(count)] + [(0, len(phases) - 1)]
    box, draw = set(system.box(ends)), functools.cache(lambda _: rng.randint(0, 12) * system.scale)
    w = {s: draw(system.valued_state(s, ends)) for s in sorted(box) if system.rests(s)}
    minimize_over_actions(system.actions, box, v := system.end_values(box, w, 1), 1)
    tops = [max(column) for column in zip(*box, strict=True)]

    def image(stocks, phase):
        return *map(min, stocks, tops), phases.index(phase)

    def value(stocks, phase):
        state = image(stocks, phase)
        return (w if system.valued_state(state, ends) == state else v)[state] / system.scale

    def after(stocks, phase):
        options = spec.options(stocks, spec.phases[phase][0], 16 - 3 * count)
        return min(cost + value(end, phase) for end, cost in options.items())

    for state in spec.resting(15 - 3 * count):
        events = system.box_events(s := image(*state))
        change = sum(rate * (v[end] - w[s]) for _, rate, _, end in events)
        drift = (system.cost_rate(s) * system.scale + change) / system.scale**2
        assert spec.drift(state, value(*state), after) >= drift - 1e-9


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    network = hoarders(cv_down=0.8, transfer_unit_cost=0.1, expiry_rate=0.05, waste_cost=1)
    rule = qrgap.SharingRule([qrgap.SiteRule(s, 2, 3, 1, lender_min=3) for s in "ab"])
    return certified(network, tmp_path_factory.mktemp("proof"), [rule])


def status(proof, path, change, folder):
    (folder / "changed.json").write_text(json.dumps(changed(proof, path, change)))
    return main([str(folder / "changed.json")])


RULE = "policies", 0, "policy", "sites"


@pytest.mark.parametrize(
    ("path", "change", "expected"),
    [
        (("lower_bound",), lambda x: x, 0),
        (("model", "transfer_fixed_cost"), 0.24, 1),
        (("model", "transfer_unit_cost"), 0.11, 1),
        (("model", "waste_cost"), 0.9, 1),
        (("model", "sites", 1, "demand_rate"), 1.01, 1),
        (("model", "sites", 0, "capacity"), 2, 1),
        (("values", "high", 0), lambda x: x + 1e-3, 1),
        (("optimal", "policy", "actions", "a_to_b"), lambda units: [0] * len(units), 1),
        ((*RULE, 1, "percent"), 20, 1),
        ((*RULE, 1, "primary_buyer"), "a", 1),
        ((*RULE, 0, "top_up"), False, 1),
        ((*RULE, 0, "site"), "b", 2),
        ((*RULE, 0, "secondary_buyer"), "c", 2),
        (("model", "sites", 0, "name"), "b", 2),
        (("model", "sites", 0, "recovery_rate"), 1, 2),
        (("model", "pack_size"), 2, 2),
        (("model", "sites"), lambda sites: sites[:1], 2),
        (("rules_lower_bound",), 1, 2),
        (("version",), 1, 2),
    ],
)
def test_a_changed_certificate_fails(proof, path, change, expected, tmp_path):
    assert status(proof, path, change, tmp_path) == expected
