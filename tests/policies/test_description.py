"""The words for a policy are true of the states that recur, and lead with the usual order."""

import pickle
import re

import numpy as np
import pytest

import qrgap
from qrgap.mdp.engines import engine_for
from support.models import close, paper_model, seeds
from support.sources import ROOT
from support.supply import rule_classes, supply_model, supply_rule
from support.systems import paper_system

SPAN = r"-?\d+(?: to -?\d+| or -?\d+)?"
SHARE = r"(?:over )?(?P<share>[\d.e-]+)%"
USES = r"(?:(?:\w+'s )?\w+ orders|transfers from \w+ to \w+)"
PATTERN = re.compile(
    r"(?P<where>.*), (?P<effect>(?:\w+ )?(?:keeps?|orders?|sends) .*?)"
    rf"(?:, (?P<holds>[\d.]+)% of the time)? \({SHARE} of (?P<uses>{USES})\)"
)
REMAINDER = re.compile(
    rf"the other {SHARE} of (?P<uses>{USES}) occur (?P<where>.*), and are for (?P<size>{SPAN}) unit"
)


def within(values, span):
    ends = [int(end) for end in re.findall(r"-?\d+", span)]
    above = (values >= ends[0]) | span.endswith("less")
    return above & ((values <= ends[-1]) | span.endswith("more"))


def measured(words, columns, site=""):
    """Return the column that some words name."""
    words = words.removeprefix("the ")
    if words == "total stock":
        return sum(column for name, column in columns.items() if name.endswith("_stock"))
    for said, name in [
        (r"^stock$", f"{site}_stock" if site else "stock"),
        (r"'s stock", "_stock"),
        (r"age of the (\w+) order", r"\1_order_age"),
        (r" order due next period", "_due_in_1"),
        (r" order due in (\d+) periods", r"_due_in_\1"),
        (r" order in transit", "_in_transit"),
    ]:
        words = re.sub(said, name, words)
    return columns[words]


def meeting(where, columns):
    """Return the rows that meet a clause's condition, read literally."""
    rows = np.ones(len(columns["event"]), bool)
    for part in where.split(", "):
        opening, _, rest = part.partition(" ")
        if opening in ("while", "after"):
            names = rest.replace('"', "").split(" or ")
            rows &= np.isin(columns["phase" if opening == "while" else "event"], names)
        elif opening == "with":
            for amount, supplier in re.findall(r"(a|no) (\w+) order", rest):
                rows &= (columns[f"{supplier}_in_transit"] > 0) == (amount == "a")
        elif opening == "where":
            for test in rest.split(" and "):
                subject, span = test.split(" is ")
                rows &= within(measured(subject, columns), span)
        else:
            assert part in ("always", "in various states")
    return rows


def action_of(uses):
    """Return the action whose uses are called "primary orders" or "transfers from a to b"."""
    return re.sub("'s | ", "_", uses.removeprefix("transfers from ").removesuffix(" orders"))


def reading(said, table, columns, pack):
    """Return the rows that a clause is about, and those in which the policy does as it says."""
    action, effect = action_of(said["uses"]), said["effect"]
    rows, units = meeting(said["where"], columns), table.steps[action]
    site = action.split("_")[0] if "_" in action else ""
    after = dict(columns)
    for name in list(table.steps)[: list(table.steps).index(action) + 1]:
        for variable, change in (table.changes.get(name) or {"stock": 1}).items():
            after[variable] = after[variable] + change * table.steps[name]
        if "position" not in table.states and after["position"] is not None:
            after["position"] = after["position"] + table.steps[name]
    if kept := re.search(r"keeps? (.+) at (-?\d+) from", effect):
        rows &= measured(kept[1], columns, site) < int(kept[2])
        right = measured(kept[1], after, site) == int(kept[2])
    elif packs := re.search(r"up to a (.+) of at least (-?\d+)", effect):
        right = within(measured(packs[1], after) - int(packs[2]), f"0 to {pack - 1}")
    elif level := re.search(rf"(?:up to a|until) (.+) (?:of|is) ({SPAN})$", effect):
        right = within(measured(level[1], after, site), level[2])
    elif percent := re.search(r"sends (.+) of its stock", effect):
        stock = np.maximum(columns[f"{site}_stock"], 1)
        right = within(np.rint(100 * units / stock), percent[1])
    else:
        right = within(units, re.search(rf"(?:orders?|sends) ({SPAN})", effect)[1])
    return rows, right & (units > 0)


def check_words(model, policy):
    """Check each condition, amount and share, and that the policy waits wherever none applies."""
    table, flows, position = engine_for(model).run(policy).flows()
    columns = {"position": position, **table.states, "event": table.events}
    *clauses, ending = (re.sub(r"(?<=\d),(?=\d)", "", clause) for clause in policy.clauses())
    has_exceptions = "rare exceptions" in ending
    untold = {action: units > 0 for action, units in table.steps.items()}
    for clause in clauses:
        if "never" in clause:
            continue  # If it were false, some orders would be left untold.
        said = REMAINDER.match(clause) or PATTERN.fullmatch(clause)
        assert said, clause
        action = action_of(said["uses"])
        units = table.steps[action]
        share = float(said["share"]) / 100 * flows[units > 0].sum()
        if said.re is REMAINDER:
            told = meeting(said["where"], columns) & within(units, said["size"])
            assert told[untold[action]].all(), clause
            assert flows[untold[action]].sum() == close(share, 0.006), clause
        else:
            rows, right = reading(said, table, columns, table.pack)
            told = rows & right
            if said["holds"] or has_exceptions:
                holds = flows[told].sum() / flows[rows].sum()
                assert holds == close(float(said["holds"] or 100) / 100, 0.006), clause
            else:
                assert right[rows].all(), clause
            least, most = flows[told & untold[action]].sum(), flows[told].sum()
            assert 0.994 * least <= share <= 1.006 * most, clause
        untold[action] &= ~told
    for action, rows in untold.items():
        allowed = 1e-4 * flows[table.steps[action] > 0].sum() if has_exceptions else 0
        assert flows[rows].sum() <= allowed, action


@pytest.mark.parametrize("form", ["served", "lost", "backordered"])
@pytest.mark.parametrize("seed", seeds(12, 200))
def test_every_clause_is_true_of_the_states_that_recur(seed, form):
    model = supply_model(seed, form)
    if isinstance(policy := qrgap.solve(model).policy, qrgap.StatePolicy):
        check_words(model, policy)
    else:
        assert model.is_simple


@pytest.mark.parametrize("seed", seeds(10, 100))
def test_every_clause_is_true_of_a_periodic_model(seed):
    random = np.random.default_rng(seed)
    model = qrgap.PeriodicModel(
        review_period=1,
        demand_rate=random.uniform(0.5, 2),
        disruption_rate=random.choice([0, 0.1]),
        recovery_rate=0.4,
        holding_cost=1,
        primary_fixed_cost=random.choice([0, 6]),
        secondary_fixed_cost=random.uniform(3, 20),
        primary_lead_time=random.integers(1, 3),
        orders_in_transit=random.choice([None, 1]),
        lost_sale_cost=random.uniform(5, 30),
    )
    policy = qrgap.solve(model).policy
    check_words(model, policy)
    assert model.disruption_rate > 0 or "while" not in policy.describe()


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_every_clause_is_true_of_two_sites(seed):
    random = np.random.default_rng(seed)
    model = qrgap.Network(
        sites=[qrgap.Site(name=name, demand_rate=random.uniform(10, 90)) for name in ("a", "b")],
        disruption_rate=random.uniform(1, 9),
        recovery_rate=12,
        holding_cost=1,
        secondary_fixed_cost=random.uniform(10, 60),
        transfer_fixed_cost=random.uniform(0.1, 5),
    )
    check_words(model, qrgap.solve(model).policy)


def test_usual_orders_come_first_and_minor_exceptions_are_summed_up():
    model = qrgap.load_model(ROOT / "examples/daily-drug.toml").replace(demand_rate=400)
    policy = qrgap.solve(model).policy
    primary, secondary, *exceptions, _ = policy.clauses()
    assert primary.endswith("of primary orders)") and secondary.endswith("of secondary orders)")
    assert len(exceptions) <= 2 and "age" not in primary + secondary
    check_words(model, policy)


@pytest.mark.parametrize("seed", seeds(8))
def test_the_flows_give_the_orders_of_an_independent_chain(seed):
    model = supply_model(seed, "lost", pack_size=1, fill_rate_target=None)
    rule = supply_rule(model, seed)
    free = model.replace(
        holding_cost=0,
        waste_cost=0,
        lost_sale_cost=0,
        secondary_unit_cost=0,
        capacity=model.capacity or 99,
    )
    expected = rule_classes(free.replace(primary_fixed_cost=1, secondary_fixed_cost=100), rule)[0]
    table, flows, _ = engine_for(model).run(rule).flows()
    orders = [flows[units > 0].sum() for units in table.steps.values()]
    assert np.dot(orders, [1, 100]) == close(expected.cost, 1e-8, 1e-12)


def test_start_up_states_do_not_hide_a_simple_policy():
    usual, shortage, after_a_recovery, rest = qrgap.solve(
        qrgap.load_model(ROOT / "examples/lost-sales.toml")
    ).policy.clauses()
    assert "no secondary order in transit, keep stock at 7" in usual
    assert "a secondary order in transit, keep stock at 2" in after_a_recovery
    assert "where stock is 5 or less, order 28 from the secondary supplier (100%" in shortage
    assert rest == "otherwise wait (start-up states are left out)"


def test_a_system_is_described_in_its_own_names():
    optimal = qrgap.solve(paper_system())
    assert optimal.describe() == optimal.policy.describe()
    primary, secondary, _ = optimal.policy.clauses()
    assert 'stock is 270 or less and up is 1, "primary" raises stock to 271' in primary
    assert "stock is 0" in secondary and '"secondary" raises stock by 317' in secondary


def test_a_level_may_be_for_a_sum():
    def day(demand):
        def to(s):
            return {"stock": np.maximum(s.stock - demand, 0) + s.due, "due": s.new, "new": 0}

        return qrgap.Event("day", 1, to)

    system = qrgap.System(
        {"stock": range(10), "due": range(10), "new": range(10)},
        [day(demand) for demand in range(4)],
        [qrgap.Action("order", {"new": 1})],
        valid=lambda s: s.stock + s.due + s.new <= 9,
    )
    base_stock = qrgap.FunctionPolicy(lambda s: {"order": (8 - s.stock - s.due).clip(0)})
    assert (
        base_stock.to_table(system)
        .clauses()[0]
        .startswith(
            'where stock + due + new is 7 or less, "order" raises stock + due + new to 8 (100%'
        )
    )


def test_a_table_with_no_system_is_summed_up_and_survives_pickling():
    found = qrgap.solve(paper_system()).policy
    copy = pickle.loads(pickle.dumps(found))
    assert copy == found and "of 317 in 1 state, where stock is 0 and up is 0" in str(copy)
    late = qrgap.solve(paper_model(primary_lead_time=0.3)).policy
    assert str(pickle.loads(pickle.dumps(late))) == str(late)
