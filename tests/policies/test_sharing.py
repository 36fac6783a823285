"""The sharing rule means what it says, and a network's comparison is right."""

import json
from dataclasses import replace

import numpy as np
import pytest

import qrgap
from support import close, seeds
from support.sites import random_sharing_rule, sharing_cost, tiny_network
from support.sources import ROOT

REFERENCE = json.loads((ROOT / "tests/support/reference-sites.json").read_text("utf-8"))
PAIR = qrgap.Network(**REFERENCE[1]["model"])
A, B = qrgap.SiteRule("a", 1, 9, 5), qrgap.SiteRule("b", 4, 5, 1)


@pytest.mark.parametrize("seed", seeds(60, 400))
def test_a_rule_costs_what_its_literal_chain_does(seed):
    network = tiny_network(seed)
    rule = random_sharing_rule(network, seed)
    assert qrgap.evaluate(network, rule).cost == close(sharing_cost(network, rule))


@pytest.mark.parametrize("entry", REFERENCE, ids=["hospitals", "capacities"])
def test_the_search_comes_within_one_percent_of_the_reference(entry):
    network, best = qrgap.Network(**entry["model"]), entry["optimal_cost"]
    found = qrgap.compare(network)
    assert found.alone.cost == close(entry["alone_cost"])
    assert found.alone.gap == close(entry["alone_cost"] / best - 1, rel=1e-7)
    low, high = found.rule.gap_bounds
    assert 0 < low <= found.rule.cost / best - 1 <= high < 0.01
    assert found.best_qr is None


def test_with_dear_transfers_the_rule_is_each_sites_best_and_nothing_is_saved():
    network = PAIR.replace(transfer_fixed_cost=1e4)
    found = qrgap.compare(network)
    assert found.rule.cost <= sum(qrgap.best_qr(m).cost for m in network.models.values()) + 1e-9
    assert found.rule.evaluation.action_rates["a_to_b"] == 0
    assert (found.alone.gap, found.alone.excess_cost) == (0, 0)
    assert str(found).startswith("Transfers save nothing")


def test_a_function_policy_sees_each_sites_stock():
    def keep(s, level):
        units = {}
        for site in "ab":
            stock = s[f"{site}_stock"]
            units[f"{site}_primary"] = np.where(s.available, np.maximum(level - stock, 0), 0)
            units[f"{site}_secondary"] = np.where(~s.available & (stock == 0), level, 0)
        return units

    alone = sum(qrgap.evaluate(m, qrgap.QRPolicy(1, 4, 3)).cost for m in PAIR.models.values())
    found = qrgap.compare(PAIR, [qrgap.FunctionPolicy(keep, {"level": 4})], best_qr=False)
    assert found.policies[0].cost == close(alone)
    assert found.rule is None
    with pytest.raises(qrgap.InputError, match='takes 5 of "b_primary", and only 4 fit'):
        qrgap.evaluate(
            PAIR.replace(sites=[{"name": "a"}, PAIR.sites[1]]),
            qrgap.FunctionPolicy(keep, {"level": 6}),
        )
    overdrawn = qrgap.FunctionPolicy(lambda s: keep(s, 4) | {"a_to_b": 9})
    with pytest.raises(qrgap.InputError, match='takes 9 of "a_to_b", and only'):
        qrgap.evaluate(PAIR.replace(sites=[{"name": "a"}, {"name": "b"}]), overdrawn)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: [A], 'for the sites "a", and the network has "a", "b"'),
        (lambda: [A, A], 'two parts for "a"'),
        (lambda: [A, replace(B, r1=2)], 'site "b".*above the capacity of 5'),
        (lambda: [A, replace(B, lender_min=1)], "lender_min is 1"),
        (lambda: [A, replace(B, percent=0.3)], "percent is 0.3"),
        (lambda: [A, replace(B, percent=101)], "percent is 101"),
        (lambda: [A, replace(B, borrows_first=True)], "no lender_min"),
        (lambda: [A, replace(B, secondary_buyer="a")], "no lender_min"),
        (lambda: [A, replace(B, primary_buyer="c")], "no site of the rule"),
        (lambda: [replace(A, primary_buyer="b"), replace(B, primary_buyer="a")], "has one itself"),
    ],
)
def test_a_rule_that_cannot_be_run_is_refused(parts, message):
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.evaluate(PAIR, qrgap.SharingRule(parts()))


def test_a_rule_past_the_limit_or_for_another_kind_of_model_is_refused():
    rule, network = (
        qrgap.SharingRule([replace(A, q2=10**5), B]),
        PAIR.replace(sites=[{"name": "a"}, {"name": "b"}]),
    )
    with pytest.raises(qrgap.InputError, match="past the limit"):
        qrgap.evaluate(network, rule)
    one = PAIR.models["a"]
    for model in (one, one.replace(pack_size=2)):
        for policy in (rule, "sharing-rule"):
            with pytest.raises(qrgap.InputError, match="for several sites"):
                qrgap.compare(model, [policy])
    for policy in (qrgap.QRPolicy(1, 2, 3), "best-qr", "heuristic"):
        with pytest.raises(qrgap.InputError, match=r"SharingRule|several sites"):
            qrgap.compare(PAIR, [policy])
