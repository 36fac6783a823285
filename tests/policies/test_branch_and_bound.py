"""What every strategy shares: regions, the local search, and the loop over a bounder."""

import dataclasses
import itertools
import math
import random

import pytest

import qrgap
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems import sites
from qrgap.ctmc.systems.kinds import record_of
from qrgap.mdp.engines import engine_for
from qrgap.policies.search import best_rule
from qrgap.policies.search.branch_and_bound import Bounded, Bounder, FinalRule, Strategy
from qrgap.policies.search.incumbent import EngineEvaluator, Incumbent
from qrgap.policies.search.local_search import descend, moves_along, pattern_search
from qrgap.policies.search.regions import AXES, coordinates_of, root_region
from support import close, paper_model, rule_costs, seeds
from support.kinds import KINDS
from support.supply_rules import rules_up_to

CAPACITY = 5
MODEL = paper_model(primary_fixed_cost=2, capacity=CAPACITY)


@pytest.mark.parametrize("seed", seeds(20, 200))
def test_a_region_holds_just_its_rules_and_its_ranges_are_tight(seed):
    rng = random.Random(seed)
    model = MODEL.replace(lost_sale_cost=rng.choice([None, 9]))
    rules = rules_up_to(model, CAPACITY)
    one = rng.choice(rules)
    case = rng.choice([None, one.case])
    keys = rng.sample(["q1", "q2", "r1"], rng.randrange(3))
    limits = {key: (getattr(one, key), getattr(one, key) + rng.randrange(3)) for key in keys}
    region = root_region(model, case, True, limits)
    expected = {
        coordinates_of(rule)
        for rule in rules
        if case in (None, rule.case)
        and all(first <= getattr(rule, key) <= last for key, (first, last) in limits.items())
    }
    while True:
        assert set(filter(region.holds, map(coordinates_of, rules))) == expected
        assert region.low == tuple(map(min, zip(*expected, strict=True)))
        assert region.high == tuple(map(max, zip(*expected, strict=True)))
        assert region.nearest([rng.randint(-3, 9) for _ in AXES]) in expected
        if region.is_one_rule:
            break
        axis = rng.choice([axis for axis in AXES if region.width(axis)])
        last, is_upper = rng.randrange(region.low[axis], region.high[axis]), rng.random() < 0.5
        region = region.split(axis, last)[is_upper]
        expected = {rule for rule in expected if (rule[axis] > last) == is_upper}


def test_a_local_search_follows_a_diagonal_valley_to_a_far_floor_in_few_steps():
    asked = set()

    def cost(place):
        asked.add(place)
        return 1000 * abs(place[0] - place[1]) + abs(place[0] - 70_001)

    assert descend(cost, (5, 5), [1, 1], [range(10**6)] * 2) == (70_001, 70_001)
    assert len(asked) < 1000
    assert descend(cost, (5, 5), [8, 8], [range(100), range(50)]) == (49, 49)


def test_a_local_search_that_runs_out_of_time_returns_the_best_place_so_far(monkeypatch):
    monkeypatch.setattr(clock, "now", itertools.count().__next__)
    with clock.within(3):
        end = pattern_search((0,), moves_along([(1,)], tuple), lambda new, old: new > old)
    assert end == (1 + 2 + 4,)


class Halving(Bounder):
    """Knows no bound but a single rule's, and so evaluates every rule."""

    first_start = None

    def __init__(self, goal):
        self.goal = goal

    def bound(self, region, known, start):
        if region.is_one_rule:
            return Bounded(self.goal.offer(region.low).lower_bound, None)
        axis = max(AXES, key=region.width)
        parts = region.split(axis, (region.low[axis] + region.high[axis]) // 2)
        return Bounded(0.0, None, parts)


class Plain(Strategy):
    """The least that a further strategy has to supply."""

    default_seconds = math.inf

    def __init__(self, root, optimal):
        self.root, self.model = root, optimal.model
        self.optimum_bound = optimal.lower_bound

    def new_incumbent(self):
        evaluator = EngineEvaluator(engine_for(self.model), None, self.root)
        return Incumbent(evaluator, self.root, 1e-9, 0.0)

    def first_rule(self, deadline):
        return self.root.low

    def bounder(self, incumbent):
        return Halving(incumbent)

    def final_rule(self, incumbent):
        return FinalRule(incumbent.rule, incumbent.cost, None)


def test_a_further_bounder_proves_the_best_rule_through_the_same_loop(monkeypatch):
    monkeypatch.setattr(best_rule, "strategy_for", Plain)
    costs, found = rule_costs(MODEL, CAPACITY), qrgap.best_qr(MODEL)
    assert (found.cost, found.proved) == (close(min(costs.values())), True)
    assert found.nodes == 2 * len(costs) - 1


@pytest.mark.parametrize("kind", ["paper", "lost-sales", "backorders"])
def test_a_kind_known_only_by_its_record_gets_the_methods_and_a_local_search(kind, monkeypatch):
    model = KINDS[kind].replace(primary_fixed_cost=2)
    record = dataclasses.replace(record_of(model), has_rule_bounds=False)
    monkeypatch.setattr(sites, "network_record", lambda network: record)
    other = KINDS["network"].replace(name=f"stands in for {kind}")
    names = ["naive", "traditional", "heuristic", "enumeration:q1=6..7,q2=4..5,r1=0"]
    proved, local = qrgap.compare(model, names), qrgap.compare(other, names)

    assert [(gap.policy, gap.cost) for gap in local.policies] == [
        (gap.policy, close(gap.cost)) for gap in proved.policies
    ]
    assert (local.best_qr.cost, local.best_qr.proved) == (close(proved.best_qr.cost), False)
    assert local.best_qr.lower_bound == close(proved.optimal.cost)
    assert local.best_qr.gap_bounds[0] <= proved.best_qr.gap <= local.best_qr.gap_bounds[1]
    assert "time limit" not in str(local)
    assert qrgap.best_qr(other, q1=3, q2=4, r1=1, r2=0).proved
