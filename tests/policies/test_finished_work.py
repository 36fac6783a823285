"""A search ends with a rule, keeps to its limits, and never loses what was finished before it."""

import itertools
import json
import random
import threading

import numpy as np
import pytest
from click.testing import CliRunner

import qrgap
from qrgap.cli.main import cli
from qrgap.ctmc.general import fitting
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.compiled import kernel
from qrgap.policies.search import general_search, skip_free_search
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.reading import read_json
from support.models import close, paper_model, seeds
from support.sources import ROOT
from support.supply import rule_classes
from support.systems import paper_system

PACKS = {"recovery_rate": 2, "holding_cost": 1, "secondary_fixed_cost": 10}
LEAD_TIME = qrgap.load_model(ROOT / "examples/lead-time.toml")
SMALL = paper_model(
    primary_lead_time=0.3, lead_time_stages=2, lost_sale_cost=9, capacity=12, primary_fixed_cost=2
).replace(demand_rate=6, secondary_lead_time=0.1)


@pytest.fixture
def boxes(monkeypatch):
    """The number of states of each box that is tabulated."""
    sizes, tabulate = [], fitting.tabulate

    def counting(description):
        sizes.append(np.prod([len(span) for span in description.system.variables.values()]))
        return tabulate(description)

    monkeypatch.setattr(fitting, "tabulate", counting)
    return sizes


def test_a_guess_with_two_closed_classes_does_not_end_the_search():
    keys = {"demand_rate": 2, "disruption_rate": 0, "primary_fixed_cost": 10, "pack_size": 3}
    best = qrgap.best_qr(qrgap.Model(**PACKS, **keys, demand_sizes={2: 1}))
    # Stock runs through 11, 9, …, 1, and there is an order every three units of time.
    assert (best.policy, best.cost, best.proved) == (qrgap.QRPolicy(9, 1, 0), close(28 / 3), True)
    keys = {"demand_rate": 4, "disruption_rate": 1, "primary_fixed_cost": 5, "pack_size": 2}
    keys |= {"backorder_cost": 9, "fixed_lead_time": 0.25, "demand_sizes": {3: 1}}
    best = qrgap.best_qr(qrgap.Model(**PACKS, **keys), top_up=False)
    assert (best.cost, best.proved) == (pytest.approx(14.392288, abs=1e-6), True)


def model_with_common_factors(seed):
    rng = random.Random(seed)
    pack, sizes = rng.choice(
        [(3, [2]), (2, [3]), (4, [3]), (3, [2, 4]), (4, [3, 6]), (6, [2, 3]), (6, [5]), (10, [3])]
    )
    stock_outs = [{}, {"lost_sale_cost": 9}, {"backorder_cost": 9}, {"primary_lead_time": 0.2}]
    return qrgap.Model(
        **PACKS,
        **rng.choice(stock_outs),
        demand_rate=rng.choice([1, 2, 4, 8]),
        disruption_rate=rng.choice([0, 0, 1, 2]),
        primary_fixed_cost=rng.choice([0, 2, 5, 10, 30]),
        pack_size=pack,
        demand_sizes=dict.fromkeys(sizes, 1 / len(sizes)),
    )


@pytest.mark.parametrize("seed", seeds(10, 400))
def test_with_common_factors_every_search_ends_with_a_rule_on_small_tables(seed, boxes):
    model = model_with_common_factors(seed)
    best = qrgap.best_qr(model, top_up=seed % 2 == 0)
    (only,) = rule_classes(model, best.policy)
    assert best.cost == close(only.cost, 1e-8)
    assert max(boxes) < 200_000


@pytest.mark.parametrize("failure", [MemoryError(), qrgap.ConvergenceError("No luck.", 0, 1)])
def test_a_search_that_fails_leaves_the_optimum_and_the_other_gaps(monkeypatch, failure):
    def fail(*_):
        raise failure

    monkeypatch.setattr(general_search.GeneralStrategy, "first_rule", fail)
    found = qrgap.compare(SMALL, [qrgap.QRPolicy(2, 3, 1)])
    assert found.optimal.cost == close(qrgap.solve(SMALL).cost)
    assert (found.best_qr, len(found.policies)) == (None, 1)
    assert "stopped with no rule" in found.no_rule_reason
    assert found.no_rule_reason in str(found)


def fail_at_call(monkeypatch, bounder, number):
    calls, bound = itertools.count(), bounder.bound

    def failing(*arguments):
        if next(calls) == number:
            raise MemoryError
        return bound(*arguments)

    monkeypatch.setattr(bounder, "bound", failing)


EACH_BOUNDER = pytest.mark.parametrize(
    ("model", "bounder"),
    [
        (SMALL, general_search.TableBounder),
        (paper_model(primary_fixed_cost=2), skip_free_search.RelaxationBounder),
    ],
    ids=["general", "skip-free"],
)


@EACH_BOUNDER
def test_a_cover_that_runs_out_of_memory_certifies_what_it_has(
    monkeypatch, tmp_path, model, bounder
):
    best = qrgap.best_qr(model)
    fail_at_call(monkeypatch, bounder, 2)
    with pytest.warns(UserWarning, match="cut short by the size limit"):
        qrgap.save_certificate(best, tmp_path / "proof.json")
    certificate = read_json(tmp_path / "proof.json")
    assert "cut short by the size limit" in "".join(verify(certificate))
    assert qrgap.solve(model).lower_bound <= certificate["rules_lower_bound"] < best.lower_bound


@EACH_BOUNDER
@pytest.mark.parametrize("call", [0, 1, 2])
def test_a_search_that_runs_out_of_memory_keeps_its_rule_and_a_true_bound(
    monkeypatch, model, bounder, call
):
    best = qrgap.best_qr(model)
    fail_at_call(monkeypatch, bounder, call)
    cut = qrgap.best_qr(model)
    assert best.nodes and not cut.proved
    assert cut.lower_bound <= best.cost <= cut.cost * (1 + 1e-12)


@pytest.mark.parametrize("ticks", [3, 30, 300, 1000])
def test_a_search_reads_the_clock_in_every_step_and_stops_with_true_bounds(monkeypatch, ticks):
    best, readings = qrgap.best_qr(SMALL, top_up=False), itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(readings))
    started = []

    def note_start(progress):
        if progress.task == "best rule" and not started:
            started.append(next(readings))

    found = qrgap.compare(SMALL, top_up=False, time_limit=ticks, progress=note_start)
    assert next(readings) - started[0] < ticks + 20
    if found.best_qr is None:
        assert f"time limit of {ticks} s" in found.no_rule_reason
    else:
        assert found.best_qr.lower_bound <= best.cost <= found.best_qr.cost * (1 + 1e-12)


def test_compiling_counts_against_no_limit(monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(clock, "time", type("Time", (), {"perf_counter": readings.__next__}))
    monkeypatch.setattr(clock._clock, "compiling_seconds", 0.0)
    before = clock.now()
    with clock.event.trigger_event("numba:compiler_lock"):
        for _ in range(1000):
            next(readings)
    assert clock.now() - before < 5
    spent = clock._clock.compiling_seconds
    kernel(eval("lambda x: x + 1"))(1)
    assert clock._clock.compiling_seconds > spent


@pytest.mark.parametrize("step", ["evaluations", "clauses"])
@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--json"], 1)])
def test_the_costs_are_printed_with_no_memory_for_the_policy(monkeypatch, step, flags, status):
    def fail(_):
        raise MemoryError

    path = ROOT / "examples/lost-sales.toml"
    expected = qrgap.compare(qrgap.load_model(path), [qrgap.QRPolicy(5, 20, 3)], best_qr=False)
    monkeypatch.setattr(f"qrgap.policies.view.OptimumView.{step}", property(fail))
    arguments = ["solve", str(path), "--no-best-qr", "--policy", "5,20,3", *flags]
    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == status
    for cost in (expected.optimal.cost, expected.policies[0].cost):
        assert f"{cost:.9g}" in result.output
    assert "exponential" in result.output


def test_json_is_printed_though_the_explanation_fails(monkeypatch):
    def fail(*_):
        raise qrgap.ConvergenceError("No luck.", 0, 1)

    monkeypatch.setattr("qrgap.mdp.skip_free.engine.SkipFreeRun.regrets", fail)
    arguments = ["solve", str(ROOT / "examples/small.toml"), "--explain", "--json"]
    result = CliRunner().invoke(cli, arguments)
    assert (result.exit_code, "No luck." in result.stderr) == (1, True)
    assert json.loads(result.stdout)["optimal"]["cost"] == pytest.approx(12.342739)


def test_a_time_limit_is_no_fault_where_there_is_nothing_to_search():
    found = qrgap.compare(paper_system(top=30), ["optimal"], time_limit=1)
    assert found.policies[0].gap == 0


@pytest.mark.parametrize("example", ["small", "lead-time", "backorders"])
@pytest.mark.parametrize(
    "function",
    [
        lambda s: {"secondary": 2},
        lambda s: {"secondary": 2 + s.stock.clip(0) // 50},
        lambda s: {"secondary": np.where(s.stock <= 0, 5, 30 * s.recovered)},
    ],
)
def test_a_policy_that_climbs_for_ever_is_refused_on_a_small_box(example, function, boxes):
    model = qrgap.load_model(ROOT / f"examples/{example}.toml")
    with pytest.raises(qrgap.InputError, match="goes on past the limit"):
        qrgap.evaluate(model, qrgap.FunctionPolicy(function))
    assert max(boxes) < 200_000


def test_a_policy_that_climbs_far_and_then_stops_is_priced():
    model = paper_model(phases=[{"name": "up", "available": True}])
    climbing = qrgap.FunctionPolicy(lambda s: {"primary": np.where(s.stock < 70_000, 2, 1)})
    assert qrgap.evaluate(model, climbing).cost == close(70_001)


@pytest.mark.parametrize(
    "changes",
    [
        {"lead_time_stages": 5000},
        {"lead_time_stages": 200, "lost_sale_cost": 50},
        {"primary_lead_time": 1e6},
        {"demand_rate": 300, "secondary_lead_time": 1 / 120, "lost_sale_cost": 50},
    ],
)
def test_a_model_past_the_limit_is_refused_on_small_boxes(changes, boxes):
    with pytest.raises(qrgap.InputError, match="the limit is 10,000,000"):
        qrgap.solve(LEAD_TIME.replace(**changes))
    assert max(boxes) < 500_000


def test_a_librarys_call_that_outlasts_the_limit_is_left_behind():
    release = threading.Event()
    with pytest.raises(clock.OutOfTime), clock.within(clock.now()):
        clock.call_in_time(release.wait)
    release.set()
    with clock.within(clock.now() + 1000):
        assert clock.call_in_time(lambda: 7) == 7
        with pytest.raises(ZeroDivisionError):
            clock.call_in_time(lambda: 1 / 0)


def test_the_optimum_is_printed_though_a_given_policy_cannot_be_evaluated(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("qrgap.mdp.skip_free.engine.SkipFreeRun.evaluation", fail)
    result = CliRunner().invoke(cli, ["solve", str(ROOT / "examples/small.toml"), "--policy=naive"])
    assert (result.exit_code, "not enough memory" in result.stderr) == (1, True)
    assert "12.34273" in result.stdout
