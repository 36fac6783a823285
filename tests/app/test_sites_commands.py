"""The commands on a network, and sweeps over its sites."""

import re
from pathlib import Path

import pandas as pd
import pytest

import qrgap
from support.sites import sharing_cost, sites_optimum

KEYS = {"disruption_rate": 1, "recovery_rate": 2, "holding_cost": 1, "secondary_fixed_cost": 6}
SOUTH = "St. Mary's"
PATH = f"sites.{SOUTH}.demand_rate"


def pair(south=1, room=None, **keys):
    sites = [{"name": "north", "demand_rate": 2}, {"name": SOUTH, "demand_rate": south}]
    sites[0] |= {"capacity": room} if room else {}
    return qrgap.Network(sites=sites, **KEYS | {"transfer_fixed_cost": 0.5} | keys)


RULE = qrgap.SharingRule([qrgap.SiteRule(s, 2, 4, 1, lender_min=2) for s in ("north", SOUTH)])


@pytest.fixture
def files(cli):
    qrgap.save_model(pair(), "pair.toml")
    qrgap.save_policy(RULE, "mine.toml")
    return cli


def exact(value):
    return pytest.approx(value, rel=1e-8)


def test_a_grid_over_a_site_and_a_transfer_gives_the_literal_costs(files):
    grid = "--vary", "Sites.st. mary's.lambda=0.5,1.5", "--vary", "transfer_fixed_cost=0,2"
    options = "--policy", "mine.toml", "--no-best-qr", "--jobs", "1", "--output", "out.csv"
    files.text("sweep", "pair.toml", *grid, *options, "--plot", "out.svg")
    rows = qrgap.load_sweep("out.csv")
    assert rows.attrs["varied"] == [PATH, "transfer_fixed_cost"]
    for _, row in rows.iterrows():
        network = pair(row[PATH], transfer_fixed_cost=row.transfer_fixed_cost)
        assert row.optimal_cost == exact(sites_optimum(network, 10))
        assert row.mine_cost == exact(sharing_cost(network, RULE))
        assert row.alone_cost == exact(sites_optimum(network.replace(transfer_fixed_cost=99), 12))
    with pytest.warns(UserWarning, match="earlier sweep|a network of the sites") as notes:
        qrgap.sweep(rows[:1], best_qr=False)
    assert any("a network of the sites" in str(note.message) for note in notes)
    qrgap.save_sweep(rows, "out.tex")
    assert "Sites alone" in Path("out.tex").read_text()
    assert qrgap.plot_sweep(rows).axes[0].get_xlabel() == rf"Demand rate $\lambda$ at {SOUTH}"


def test_a_table_a_list_and_a_function_give_the_same_networks():
    networks = [pair(1, room=2), pair(3)]
    table = pd.DataFrame({PATH: [None, 3], "sites.north.capacity": [None, "unlimited"]})
    options = {"best_qr": False, "jobs": 1}
    with pytest.warns(UserWarning, match=re.escape(f"{PATH} is blank, and the base's 1")):
        by_table = qrgap.sweep(table, base=networks[0], **options)
    by_list = qrgap.sweep(networks, policies={"f": lambda _: "optimal"}, **options)
    costs = exact([sites_optimum(each, 12) for each in networks])
    assert by_table.optimal_cost.tolist() == by_list.optimal_cost.tolist() == costs
    assert by_list.f_cost.tolist() == costs


def test_a_table_of_single_sites_still_passes_such_columns_through():
    table = pd.DataFrame([KEYS | {"demand_rate": 2, "transfer_fixed_cost": 3, "sites.count": 4}])
    with pytest.warns(UserWarning, match="since the model has no sites"):
        rows = qrgap.sweep(table, jobs=1)
    assert rows.error.isna().all()
    assert rows["sites.count"][0] == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sweep --vary sites.nort.h=1,2", 'Did you mean "north"'),
        ("sweep --vary sites.north=1,2", "give a site and a key"),
        ("sweep --vary sites.north.mu=1,2", "common to all sites"),
        ("sweep --vary sites.north.h=1 --vary sites.North.holding_cost=2", "varied twice"),
        ("sweep --vary demand_rate=1,2", "every site has its own demand_rate"),
        ("sweep --vary pack_size=1,2", "not modelled for several sites"),
        ("sweep --vary q1=1 --vary q2=2 --vary r1=3", "give a sharing rule"),
        ("sweep --policy heuristic", "has several sites"),
        ("sweep --case 1", "takes no limits"),
    ],
)
def test_what_has_no_meaning_for_a_network_is_refused(files, arguments, words):
    command, *options = arguments.split()
    assert words in files.refusal(command, "pair.toml", *options)


def test_what_needs_sites_is_refused_without_them():
    model = pair().models["north"]
    with pytest.raises(qrgap.InputError, match="needs a model with sites"):
        qrgap.sweep(model, {PATH: [1]})
    with pytest.raises(qrgap.InputError, match="is for several sites"):
        qrgap.sweep(model, policies="sharing-rule")
    with pytest.raises(qrgap.InputError, match="differ in their sites"):
        qrgap.sweep([model.to_dict(), pair().to_dict()])
