"""A certificate's bound on all the rules of a kind: it is reached, and it is never too high."""

import copy
import itertools
import json
import math
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from qrgap.policies.search import cover
from qrgap.policies.search.best_rule import root_region, strategy_for
from qrgap.policies.search.witnesses import Witness
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import (
    NotProved,
    recurrent_states,
)
from qrgap.validation.verifier.hospital import loss_allowed_by_target
from qrgap.validation.verifier.model_keys import (
    ExactModel,
    StatedRule,
)
from qrgap.validation.verifier.reading import Malformed, read_json
from qrgap.validation.verifier.rule_cover import CoverBox, RuleCover, read_steps
from support import EDGE_CASES, case_of, paper_model, random_model, rule_costs, seeds
from support.supply import supply_model
from support.supply_rules import least_cost, rough_figures, rules_up_to

PHASES = [
    {"name": "normal", "available": True, "rates": {"warning": 1}},
    {"name": "warning", "available": True, "rates": {"normal": 4, "down": 4}},
    {"name": "down", "available": False, "rates": {"normal": 2}},
]
WARNING = paper_model(phases=PHASES, demand_rate=8, secondary_fixed_cost=30)
LOST = WARNING.replace(lost_sale_cost=20, pack_size=2)
ORDER_COST = paper_model(
    demand_rate=8,
    disruption_rate=9,
    recovery_rate=12,
    secondary_fixed_cost=30,
    primary_fixed_cost=30,
    capacity=24,
)


@pytest.fixture(scope="module")
def certify(tmp_path_factory):
    def certified(result):
        qrgap.save_certificate(result, path := tmp_path_factory.getbasetemp() / "rules.json")
        return read_json(path)

    return certified


@pytest.fixture(scope="module", params=[WARNING, LOST], ids=["simple", "lost sales"])
def original(request, certify):
    return certify(qrgap.compare(request.param))


@pytest.fixture
def proof(original):
    return copy.deepcopy(original)


def check(certificate, found, least):
    """The file proves what the search printed, and nothing above a cost that some rule has."""
    claim = certificate["rules_lower_bound"]
    assert any(f"costs less than {claim}." in x and " rule" in x for x in verify(certificate))
    assert found.cost * (1 - 3e-9) - 1e-12 <= claim <= found.lower_bound
    assert "cut_short_by" not in certificate["rules"]
    with pytest.raises(NotProved, match="rules_lower_bound"):
        verify(certificate | {"rules_lower_bound": min(least, found.cost) * (1 + 1e-11) + 1e-12})


def limits_around(rule, keys, rng):
    return {
        key: (rule[key], rng.choice([rule[key], rule[key] + 2, None]))
        for key in rng.sample(keys, rng.randrange(3))
    }


def within(rule, limits):
    return all(a <= rule[key] <= (math.inf if b is None else b) for key, (a, b) in limits.items())


@pytest.mark.parametrize("seed", seeds(30, 600))
def test_a_simple_models_bound_is_that_of_enumeration(certify, seed):
    model, top_up, rng = random_model(seed), seed % 3 > 0, random.Random(seed)
    costs = rule_costs(model, min(model.capacity or 8, 8), top_up)
    keys, one = ["q1", "q2", "r1"], rng.choice(list(costs))
    case = rng.choice([None, case_of(*one)])
    limits = limits_around(dict(zip(keys, one, strict=True)), keys, rng)
    least = min(
        cost
        for rule, cost in costs.items()
        if case in (None, case_of(*rule)) and within(dict(zip(keys, rule, strict=True)), limits)
    )
    found = replace(qrgap.best_qr(model, case, top_up, **limits), _model=model)
    check(certify(found), found, least)


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_any_other_models_bound_is_that_of_enumeration(certify, seed):
    model, top_up, rng = supply_model(seed, most_states=150), seed % 5 > 0, random.Random(seed)
    model = model.replace(fill_rate_target=model.fill_rate_target and 0.61)
    one = rng.choice(rules := rules_up_to(model, 5, -2, top_up))
    case = rng.choice([None, None, one.case])
    limits = limits_around(vars(one), ["q1", "q2", "r1", "r2"], rng)
    rules = [r for r in rules if case in (None, r.case) and within(vars(r), limits)]
    least = least_cost(model, rough_figures(model, rules))
    try:
        found = qrgap.best_qr(model, case, top_up, **limits)
    except qrgap.InputError:
        assert least == math.inf
    else:
        check(certify(found), found, least)


@pytest.mark.parametrize("name", EDGE_CASES)
def test_every_edge_case_has_its_bound(certify, name):
    result = qrgap.compare(paper_model(**EDGE_CASES[name]))
    check(certify(result), result.best_qr, math.inf)


def test_a_lead_time_of_a_supplier_that_never_delivers_costs_the_bound_nothing(certify):
    never = [{"name": "down", "available": False, "rates": {}}]
    model = paper_model(phases=never, primary_lead_time=0.5)
    # Orders of Q2 = 3 cost 2 * 10 / 3 + (3 + 1) / 2, and smaller ones more.
    check(certify(found := qrgap.best_qr(model, q2=(1, 3))), found, 26 / 3)


def rules_of(model, top_up=True, case=None, boxes=()):
    keys = {"rules_lower_bound": 0, "rules": {"case": case, "top_up": top_up, "boxes": list(boxes)}}
    return RuleCover(keys, ExactModel(model.replace(cv_up=1, cv_down=1).to_dict()))


def point_of(rule):
    return [rule.up_to, rule.r1, rule.q2 + rule.r2, rule.r2]


def box_around(rules, rng):
    points = list(zip(*map(point_of, rules), strict=True))
    return CoverBox(
        [min(x) for x in points], [rng.choice([max(x)] * 4 + [math.inf]) for x in points]
    )


@pytest.mark.parametrize("seed", seeds(160, 3000))
def test_no_rule_has_a_drift_below_its_boxs_however_few_the_values(seed):
    model, rng = supply_model(seed, most_states=300), random.Random(seed)
    kind = rules_of(model, top_up := rng.random() < 0.7)
    rules = rng.sample(found := rules_up_to(model, 9, -8, top_up), min(len(found), 1 + seed % 3))
    box, system, pack = box_around(rules, rng), kind.by_state.system, model.pack_size
    last = min(rng.choice([1, 2, 3, 5, 8]), model.capacity or 9)
    first = min(1, last - pack + 1) - rng.randrange(4) if kind.model.waits else 1 - kind.model.lost
    ends, states = kind.by_state.grid(first, last)
    states = kind.by_state.kept_states(
        box, states, first + pack - 1 if kind.model.waits else -math.inf
    )
    own = [s for s in states if system.rests(s) and system.valued_state(s, ends) == s]
    w = {s: rng.randrange(30 if model.expiry_rate else 3000) for s in own}
    try:
        least = kind.by_state.drifts(box, first, last, list(w.values()), 16)
    except NotProved as error:
        if "may fall" in str(error):  # A slope is negative, so nothing is claimed.
            return
        raise
    for rule in rules:
        policy = system.follow_rule(StatedRule(rule.q1, rule.q2, rule.r1, rule.r2, top_up))
        for s in lasting_states(system, policy):
            drift, flat = system.cost_rate(s) * system.scale * 16, system.valued_state(s, ends)
            for name, rate, cost, after in system.events(s):
                paid, end = policy(after, name)
                change = w[system.valued_state(end, ends)] - w[flat]
                drift += rate * ((cost + paid) * 16 + change * system.scale)
            image = (max(flat[0], min(s[0], system.last_stock(ends))), *flat[1:])
            assert drift >= least[image], (rule, s)


def lasting_states(system, policy):
    following, waiting = {}, system.starts.copy()
    while waiting:
        if (s := waiting.pop()) not in following:
            following[s] = [policy(after, name)[1] for name, _, _, after in system.events(s)]
            waiting += following[s]
    return recurrent_states(following)


@pytest.mark.parametrize("seed", seeds(60, 1000))
def test_the_faster_form_proves_what_the_general_one_does(seed, monkeypatch):
    monkeypatch.setattr("qrgap.validation.verifier.paper_model.BLOCK", 1 + seed % 4)
    model, rng = random_model(seed, capacity=None, holding_cost=1), random.Random(seed)
    kind, rules = rules_of(model, seed % 3 > 0), rng.sample(rules_up_to(model, 6), 2)
    box = kind.tightened(CoverBox(*([*ends[:3], 0] for ends in box_around(rules, rng))))
    size, phases = rng.randint(max(box.low), min(max(box.high), 8)), len(kind.model.recurring)
    if len({kind.model.available[e] for e in kind.model.recurring}) == 2:
        steps = " ".join(str(rng.randrange(40)) for _ in range(size * phases))
        entry = {"bits": 1, "sums": 0, "steps": steps, "stocks": [1, size]}
        assert kind.bound_by_columns(box, entry) == kind.by_state.bound(box, entry, Fraction(0))


@pytest.mark.parametrize("seed", seeds(40, 400))
def test_boxes_are_accepted_just_if_they_hold_every_rule(seed):
    rng, case = random.Random(seed), (None, 1, 2, 3)[seed % 4]
    model = paper_model(capacity=4, lost_sale_cost=1)
    points = [point_of(rule) for rule in rules_up_to(model, 4) if case in (None, rule.case)]

    def inside(point, box):
        return all(a <= x <= b for a, x, b in zip(box["low"], point, box["high"], strict=True))

    boxes = []
    while left := [p for p in points if not any(inside(p, box) for box in boxes)]:
        with pytest.raises(NotProved, match="no box holds"):
            rules_of(model, case=case, boxes=boxes).check_cover()
        point = rng.choice(left)
        low, high = ([x + sign * rng.randrange(4) for x in point] for sign in (-1, 1))
        boxes.append({"low": low, "high": high})
    rules_of(model, case=case, boxes=boxes).check_cover()


def test_each_missing_box_fails(proof):
    boxes = proof["rules"]["boxes"]
    assert len(boxes) > 3
    for index in range(len(boxes)):
        proof["rules"]["boxes"] = boxes[:index] + boxes[index + 1 :]
        with pytest.raises(NotProved, match="no box holds"):
            verify(proof)


def test_each_shrunken_box_fails(proof):
    kind = RuleCover(proof, ExactModel(proof["model"]))
    for (_, box), axis, (side, step) in itertools.product(
        kind.boxes, range(4), [("low", 1), ("high", -1)]
    ):
        end = box[side][axis]
        box[side][axis] = -step * 10**9 if end is None else end + step
        with pytest.raises(NotProved, match="no box holds"):
            RuleCover(proof, kind.model).check_cover()
        box[side][axis] = end


def test_a_box_cannot_do_without_its_values_or_take_in_more_rules(proof):
    boxes = proof["rules"]["boxes"]
    bare = [{key: box[key] for key in ("low", "high")} for box in boxes]
    everything = {"low": [None] * 4, "high": [None] * 4}
    for changed in (bare, [boxes[0] | everything], [*boxes, boxes[0] | {"steps": "1 2"}]):
        proof["rules"]["boxes"] = changed
        with pytest.raises(NotProved, match="in the box"):
            verify(proof)


def test_a_box_cannot_ask_for_any_number_of_states(certify):
    certificate = certify(qrgap.compare(LOST))
    certificate["rules"]["boxes"][0]["stocks"] = [0, 10**7]
    with pytest.raises(NotProved, match="must span fewer"):
        verify(certificate)


def test_a_claim_on_one_case_does_not_pass_for_all(certify):
    certificate = certify(result := qrgap.compare(WARNING, case=1))
    assert result.best_qr.cost > qrgap.best_qr(WARNING).cost
    assert "no rule of Case 1 with top-up costs less" in "".join(verify(certificate))
    certificate["rules"]["case"] = None
    with pytest.raises(NotProved, match="no box holds"):
        verify(certificate)


def test_both_searches_of_a_model_with_an_order_cost_are_certified(certify):
    certificate = certify(result := qrgap.compare(ORDER_COST))
    check(certificate, result.best_qr, math.inf)
    (more,) = certificate["more_rules"]
    assert more["rules_lower_bound"] == pytest.approx(result.best_qr_no_top_up.cost, rel=3e-9)
    assert "no rule without top-up costs less" in "".join(verify(certificate))
    with pytest.raises(NotProved, match="rules_lower_bound"):
        verify(certificate | {"more_rules": [more | {"rules_lower_bound": result.best_qr.cost}]})
    certificate["rules"]["top_up"] = False
    with pytest.raises(NotProved, match="rules_lower_bound"):
        verify(certificate)


def test_a_lifted_box_proves_no_more_than_its_cheapest_rule_costs(certify):
    certificate = certify(qrgap.compare(ORDER_COST))
    kind = RuleCover(certificate, ExactModel(certificate["model"]))
    lifted = [(box, entry) for box, entry in kind.boxes if entry.get("lifted")]
    assert lifted
    costs = rule_costs(ORDER_COST, 24)
    for box, entry in lifted:
        for shift in range(3):  # The same W must stay honest on a box that reaches further down.
            wider = kind.tightened(
                CoverBox([max(1, box.low[0] - shift), 0, *box.low[2:]], box.high)
            )
            own = [
                cost
                for (q1, q2, r1), cost in costs.items()
                if all(
                    a <= x <= b
                    for a, x, b in zip(wider.low, (q1 + r1, r1, q2, 0), wider.high, strict=True)
                )
            ]
            assert kind.bound_by_columns(wider, entry) <= min(own) * (1 + 1e-12)
    with pytest.raises(NotProved, match="without expiry"):
        RuleCover(
            certificate, ExactModel(certificate["model"] | {"expiry_rate": 1})
        ).bound_by_columns(*lifted[0])


def test_a_lifted_box_pays_back_the_units_that_it_adds():
    # With Q1 = 4 and no outage, a rule costs 4 * 8 / 4 + 2.5 + R1, so 14.5 once lifted to R1 = 4.
    model = paper_model(demand_rate=8, disruption_rate=0, primary_fixed_cost=4)
    root = root_region(model, None, True, {"q1": (4, 4), "r1": (0, 4)})
    goal = cover._FixedGoal(10.5 - 1e-9, 1000)
    bounder = strategy_for(root, qrgap.solve(model)).witness_bounder(goal)
    witness = bounder.bound(root, 0.0, bounder.first_start._replace(wants_lift=True)).witness
    assert witness.details == {"lifted": True}
    bits, sums, numbers = witness.steps(10.5 - 1e-6)
    entry = {"bits": bits, "sums": sums, "steps": " ".join(map(str, numbers)), "lifted": True}
    kind = {"case": None, "top_up": True, "limits": {"q1": [4, 4]}, "boxes": []}
    rules = RuleCover({"rules_lower_bound": 0, "rules": kind}, ExactModel(model.to_dict()))
    assert (
        10.5 - 1e-6
        <= rules.bound_by_columns(CoverBox([4, 0, 1, 0], [8, 4, math.inf, 0]), entry)
        <= 10.5
    )


def test_a_price_on_lost_units_bounds_only_the_rules_that_meet_the_target(certify):
    model = paper_model(fill_rate_target=0.9, capacity=5)
    least = least_cost(model, rough_figures(model, rules_up_to(model, 5)))
    certificate = certify(result := qrgap.compare(model))
    check(certificate, result.best_qr, least)
    kind = RuleCover(certificate, keys := ExactModel(certificate["model"]))
    assert any("lost_unit_price" in entry for _, entry in kind.boxes)
    kind.prove(Fraction(0), loss_allowed_by_target(keys))
    with pytest.raises(NotProved, match="in the box"):  # Half of demand may be lost instead.
        kind.prove(Fraction(0), Fraction(1))


def best_gap(certificate):
    (line,) = (line for line in verify(certificate) if "best such rule" in line)
    words = line.split()
    return float(words[6]), float(words[-1][:-1])


def test_the_best_rules_gap_is_proved_from_both_sides_by_a_rule_of_its_kind(certify):
    least = min(rule_costs(WARNING, 22).values())
    others = {"no top-up": qrgap.QRPolicy(1, 20, 20, False), "Case 1": qrgap.QRPolicy(1, 1, 5)}
    certificate = certify(
        result := qrgap.compare(WARNING, others, case=qrgap.best_qr(WARNING).policy.case)
    )
    gap = least / result.optimal.cost - 1
    assert best_gap(certificate) == pytest.approx((gap, gap), abs=3e-9)
    del certificate["policies"][0]
    assert "best such rule" not in "".join(verify(certificate))


@pytest.mark.parametrize("model", [WARNING, LOST], ids=["simple", "lost sales"])
def test_a_smaller_cover_proves_less_and_says_so(certify, monkeypatch, model):
    result, claims = qrgap.compare(model), []
    for most in (10, 1500, 3000) if model.is_simple else (10, 8000, 24000):
        monkeypatch.setattr(cover, "MOST_VALUES", most)
        with pytest.warns(UserWarning, match="cut short by the size limit"):
            certificate = certify(result)
        assert "cut short by the size limit" in "".join(verify(certificate))
        assert (
            sum(len(box.get("steps", "").split()) for box in certificate["rules"]["boxes"]) < most
        )
        claims.append(certificate["rules_lower_bound"])
    assert result.optimal.lower_bound == claims[0] < claims[1] < claims[2] < result.best_qr.cost


def test_a_cover_that_runs_out_of_time_says_so(certify, monkeypatch):
    monkeypatch.setattr(cover, "MOST_SECONDS", 0)
    with pytest.warns(UserWarning, match="cut short by the time limit"):
        certificate = certify(qrgap.compare(WARNING))
    assert "cut short by the time limit" in "".join(verify(certificate))


def test_an_unfinished_search_certifies_the_bound_that_it_reached(certify):
    result = qrgap.compare(WARNING)
    reached = (result.optimal.cost + result.best_qr.cost) / 2
    stopped = replace(result, best_qr=replace(result.best_qr, lower_bound=reached, proved=False))
    with pytest.warns(UserWarning, match="cut short by an unfinished search"):
        certificate = certify(stopped)
    assert certificate["rules_lower_bound"] == reached
    assert len(certificate["rules"]["boxes"]) < len(certify(result)["rules"]["boxes"])
    assert "cut short by an unfinished search" in "".join(verify(certificate))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e25])
def test_values_keep_the_digits_that_the_claim_needs(scale):
    high = np.random.default_rng(0).normal(size=50).cumsum() * scale
    values = high + 1j * high * 2.0**-55
    bits, sums, numbers = Witness((), (), 1.0, values, busiest=1e6).steps(1 - 1e-12)
    steps = " ".join(map(str, numbers.tolist()))
    w, unit = read_steps({"bits": bits, "sums": sums, "steps": steps})
    exact = [Fraction(x.real) + Fraction(x.imag) for x in values]
    errors = [Fraction(x, unit) - y for x, y in zip(w, exact, strict=True)]
    assert 1e6 * (max(errors) - min(errors)) < 1e-12
    assert unit < 1e19


@pytest.mark.parametrize(
    ("place", "changes"),
    [
        ("file", {"version": 1}),
        ("file", {"rules": ...}),
        ("file", {"rules_lower_bound": ...}),
        ("file", {"rules_lower_bound": None}),
        ("file", {"more_rules": [{}]}),
        ("rules", {"case": 4}),
        ("rules", {"case": True}),
        ("rules", {"top_up": 1}),
        ("rules", {"limits": {"s": [1, 2]}}),
        ("rules", {"limits": {"q1": [1]}}),
        ("rules", {"cut_short_by": "nothing.\nProved: all"}),
        ("box", {"low": [1, 0, 1]}),
        ("box", {"high": [1e300, 0, 1, 0]}),
        ("box", {"low": [1.5, 0, 1, 0]}),
        ("box", {"steps": "1 2.5"}),
        ("box", {"steps": [1, 2]}),
        ("box", {"bits": 10**9}),
        ("box", {"sums": 10**9}),
        ("box", {"lost_unit_price": 1}),
    ],
    ids=str,
)
def test_a_malformed_claim_is_refused(proof, place, changes):
    own = {"file": proof, "rules": proof["rules"], "box": proof["rules"]["boxes"][0]}[place]
    for key, value in changes.items():
        own[key] = value
        if value is ...:
            del own[key]
    with pytest.raises(Malformed):
        verify(json.loads(json.dumps(proof)))
