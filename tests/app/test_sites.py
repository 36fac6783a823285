"""What only a network has, in files and at the command line."""

import re
import tomllib

import pandas as pd
import pytest

import qrgap
from qrgap.cli.progress import StatusLine
from support import close
from support.sites import random_sharing_rule, sharing_cost, sites_optimum, tiny_network

KEYS = {
    "demand_rate": 2,
    "disruption_rate": 1,
    "recovery_rate": 2,
    "holding_cost": 1,
    "secondary_fixed_cost": 8,
    "transfer_fixed_cost": 1,
    "sites": [{"name": "north"}, {"name": "south", "demand_rate": 1}],
}
TWO = KEYS["sites"]
PAIR = qrgap.Network(**KEYS)


@pytest.mark.parametrize("extension", ["toml", "json"])
def test_the_stored_files_keep_their_meaning_and_are_written_again(fixtures, folder, extension):
    network = qrgap.load_model(fixtures / "network-v2.toml")
    rule = qrgap.load_policy(fixtures / "policy-sharing-v2.toml")
    north, south = network.models.values()
    assert (north.capacity, north.demand_rate, south.capacity, south.demand_rate) == (None, 6, 5, 3)
    assert rule.by_site["south"] == qrgap.SiteRule(
        "south", 3, 11, 0, False, 2, 30, True, "north", "north"
    )
    assert qrgap.evaluate(network, rule).cost == close(sharing_cost(network, rule))
    qrgap.save_model(network, model := folder / f"model.{extension}")
    qrgap.save_policy(rule, policy := folder / f"policy.{extension}", network)
    assert qrgap.load_model(model) == network
    assert qrgap.load_policy(policy) == rule
    for new, kept in ((model, "network"), (policy, "policy-sharing")) * (extension == "toml"):
        stored = (fixtures / f"{kept}-v2.toml").read_text("utf-8")
        assert tomllib.loads(new.read_text("utf-8")) == tomllib.loads(stored)


def test_solve_leads_with_what_transfers_save(cli, write):
    network = qrgap.Network(**KEYS)
    best, alone = (
        sites_optimum(network, 10),
        sum(qrgap.solve(m).cost for m in network.models.values()),
    )
    first, second = cli("solve", write("a.json", KEYS)).out.splitlines()[:2]
    assert first.startswith(
        f"Transfers save {alone - best:.6g} per unit of time, or {100 * (1 - best / alone):.5g}% "
    )
    assert second.startswith("A sharing rule found by local search costs")
    result = cli.json("solve", "a.json", "--policy", "sharing-rule", "--save-policy", "rule.toml")
    assert result["optimal"]["cost"] == close(best)
    assert (result["alone"]["cost"], result["alone"]["gap"]) == (
        close(alone),
        close(alone / best - 1, 1e-7),
    )
    cost = sharing_cost(network, qrgap.load_policy("rule.toml"))
    assert (result["rule"]["cost"], result["rule"]["gap"]) == (
        close(cost),
        close(cost / best - 1, 1e-5),
    )


def test_a_flag_sets_a_default_and_is_never_ignored(cli, write):
    result = cli.json("solve", write("a.json", KEYS), "--holding-cost", "2", "--no-best-qr")
    assert result["model"]["holding_cost"] == 2
    assert '"south" has its own demand_rate' in cli("solve", "a.json", "--demand-rate", "3").err


def test_a_rule_that_costs_more_than_going_alone_says_so():
    # The rule must use the primary supplier, and the optimum never does.
    dear = qrgap.Network(**KEYS | {"primary_fixed_cost": 3, "secondary_fixed_cost": 0})
    assert "above the optimum, and more than going alone." in str(qrgap.compare(dear))
    assert "more than going alone" not in str(qrgap.compare(qrgap.Network(**KEYS)))


def test_an_interrupted_search_keeps_the_optimum_and_its_rule_so_far():
    class Watcher(StatusLine):
        def follow(self, standing):
            super().follow(standing)
            if standing.scope is not None:
                seen.append((standing, self.words()))

    network, seen = qrgap.Network(**KEYS), []
    final = qrgap.compare(network, ["sharing-rule"], progress=Watcher())
    (first, nothing), (second, words) = seen[:2]
    early, later = first.so_far(), second.so_far()
    assert (early.optimal, early.alone, early.rule) == (final.optimal, final.alone, None)
    assert "interrupted before it found a sharing rule" in str(early)
    assert later.rule.cost == close(sharing_cost(network, later.rule.policy))
    assert later.rule.cost > final.rule.cost == close(seen[-1][0].so_far().rule.cost, 1e-5)
    assert "Its cheapest sharing rule so far costs" in str(later)
    assert qrgap.result_dict(later)["interrupted"] and "interrupted" not in str(final)
    assert nothing == "sharing rule: none evaluated yet"
    assert re.fullmatch(r"sharing rule: cost [\d.]+ so far, 1 tried", words)


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 7])
def test_the_mistakes_add_up_to_the_literal_excess(seed):
    network = tiny_network(seed)
    rule = random_sharing_rule(network, seed)
    found = qrgap.explain(network, rule)
    excess = sharing_cost(network, rule) - sites_optimum(network, 12)
    for parts in (found.by_phase, found.by_kind, found.by_action, found.by_event):
        assert sum(parts.values()) == pytest.approx(excess, abs=1e-7)
    assert "wrong supplier" not in found.by_kind


def test_a_policy_that_fills_the_box_is_explained_by_real_decisions():
    hoard = qrgap.SharingRule([qrgap.SiteRule(s, 1, 11, 10) for s in ("north", "south")])
    excess = sharing_cost(PAIR, hoard) - sites_optimum(PAIR, 10)
    assert sum(qrgap.explain(PAIR, hoard).by_kind.values()) == close(excess, 1e-8)


def test_a_simulated_path_follows_its_own_actions(cli, write):
    rule = qrgap.SharingRule([qrgap.SiteRule(s, 2, 4, 1, lender_min=2) for s in ("north", "south")])
    qrgap.save_policy(rule, "mine.toml")
    options = "--policy", "mine.toml", "--horizon", "200", "--path", "path.csv"
    (run,) = cli.json("simulate", write("a.json", KEYS), *options)["policies"]
    assert run["parts"]["transfer_cost"] == pytest.approx(run["parts"]["transfer_rate"])
    path = pd.read_csv("path.csv")
    gained = path.north_primary + path.north_secondary + path.south_to_north
    lost = (path.event == "north demand") + path.north_to_south
    assert (path.north_stock == 1 + (gained - lost).cumsum()).all()
    assert path.north_to_south.any()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve --derivatives", "has several sites"),
        ("solve --plot p.svg --plot-kind costs", "has several sites"),
        ("simulate --policy 1,2,3", "give a qrgap.SharingRule"),
        ("simulate --policy best-qr", "has several sites"),
        ("export --output m.drn --max-stock 5", "ceiling"),
    ],
)
def test_what_has_no_meaning_for_a_network_is_refused(cli, write, arguments, words):
    command, *options = arguments.split()
    assert words in cli.refusal(command, write("a.json", KEYS), *options)


PHASES = [{"name": "up", "available": True, "demand_rate": 3}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites": TWO[:1]}, "only one site"),
        ({"sites": []}, "no site"),
        ({"sites": {"north": {}, "south": {}}}, "Give a list of sites"),
        ({"sites": [TWO[0], {"name": "North "}]}, 'Two sites are named "North"'),
        ({"sites": [TWO[0], {"demand_rate": 1}]}, "Site 2: name is missing"),
        ({"sites": [TWO[0], "south"]}, 'Site 2: it is "south"'),
        ({"sites": [{"name": str(n)} for n in range(6)]}, "more than 5 sites"),
        ({"sites": [{"name": n} for n in ("a", "a_to", "primary")]}, "two actions the name"),
        ({"sites": [TWO[0], {"name": "b", "recovery_rate": 1}]}, "common to all sites"),
        ({"sites": [TWO[0], {"name": "b", "pack_size": 2}]}, "pack_size is not modelled"),
        ({"sites": [TWO[0], {"name": "b", "demand": 2}]}, 'Site 2: Unknown key "demand"'),
        ({"sites": [TWO[0], {"name": "b", "holding_cost": 0}]}, 'site "b": holding_cost is 0'),
        ({"sites": None}, "there are no sites"),
        ({"holding_cost": None}, 'site "north": holding_cost is missing'),
        ({"transfer_unit_cost": -1}, "negative"),
        ({"allow_empty": True}, "allow_empty is not modelled"),
        ({"primary_lead_time": 0.1}, "primary_lead_time is not modelled"),
        ({"lost_sale_cost": 5}, "lost_sale_cost is not modelled"),
        ({"phases": PHASES, "disruption_rate": None, "recovery_rate": None}, "demand by phase"),
        ({"demand_rate": 1e7, "secondary_fixed_cost": 1e4}, "the limit for 2 sites"),
    ],
)
def test_a_bad_network_is_refused_with_the_cause(cli, write, changes, message):
    ended = cli("solve", write("a.json", KEYS | changes))
    assert (ended.status, ended.out) == (2, "")
    assert message in ended.err
