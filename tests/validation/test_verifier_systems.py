"""Version 2: a user's system, and any policy as a table of states."""

import contextlib
import copy
import itertools
import random
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import (
    ExactValues,
    NotProved,
    lower_bound,
    recurrent_states,
    take_actions,
)
from qrgap.validation.verifier.hospital import ExactHospital
from qrgap.validation.verifier.model_keys import (
    ExactModel,
)
from qrgap.validation.verifier.paper_model import (
    column_lower_bound,
)
from qrgap.validation.verifier.reading import Malformed, read_json, read_state_values
from qrgap.validation.verifier.tables import ListedSystem
from support import EDGE_CASES, exact, paper_model, random_model, random_rule, seeds
from support.certificates import changed
from support.systems import Literal, paper_system, random_system, two_levels


@pytest.fixture
def certify(tmp_path):
    def certified(result):
        qrgap.save_certificate(result, tmp_path / "proof.json")
        return read_json(tmp_path / "proof.json")

    return certified


@pytest.fixture
def proof(certify):
    policy = qrgap.FunctionPolicy(two_levels, {"level": 3, "q2": 4})
    return certify(qrgap.compare(paper_system(5), [policy]))


def without_state(certificate, index):
    result = copy.deepcopy(certificate)
    system = result["system"]
    prices = (action["fixed_cost"] for action in system["actions"])
    for column in (*system["states"].values(), system["rests"], system["cost_rate"], *prices):
        del column[index]
    return result


def solved(first, count, scales=(1,)):
    """Yield the seeded systems that have an optimum."""
    for seed in range(first, first + count):
        with contextlib.suppress(qrgap.InputError):
            result = qrgap.compare(random_system(seed, scales), ["optimal"])
            yield seed, result


def random_policy(literal, seed):
    """Return legal choices by state and event, as a table."""
    rng = random.Random(seed)
    keys = sorted({(p, name) for events in literal.events.values() for name, _, p, _ in events})
    steps = [rng.choice(sorted(literal.options[point])) for point, _ in keys]
    return qrgap.StatePolicy(
        {name: [point[i] for point, _ in keys] for i, name in enumerate(literal.names)},
        {a.name: [n[i] for n in steps] for i, a in enumerate(literal.system.actions)},
        [name for _, name in keys],
    )


@pytest.mark.parametrize("block", seeds(8, 60))
def test_random_systems_are_proved_and_false_edits_are_not(certify, block):
    count = 0
    for seed, result in solved(50 * block, 50, (1e-3, 1, 1e3) if block % 2 else (1,)):
        with contextlib.suppress(qrgap.InputError):  # It may have several closed classes.
            result = qrgap.compare(
                result.model, ["optimal", random_policy(Literal(result.model), seed)]
            )
        certificate, count = certify(result), count + 1
        assert certificate["version"] == 2
        assert "only for the tables" in verify(certificate)[-1], seed
        false = {"lower_bound": result.optimal.upper_bound * (1 + 1e-9) + 1e-300}
        false["upper_bound"] = result.optimal.lower_bound * (1 - 1e-9) - 1e-300
        for i, entry in enumerate(certificate["policies"]):
            low, high = entry["cost_bounds"]
            false[f"policies.{i}.cost_bounds.0"] = high * (1 + 1e-9) + 1e-300
            false[f"policies.{i}.cost_bounds.1"] = low * (1 - 1e-9) - 1e-300
        for name, steps in certificate["optimal"]["policy"]["actions"].items():
            false |= {f"optimal.policy.actions.{name}.0": 9} if steps else {}
        edits = [changed(certificate, path, value) for path, value in false.items()]
        system = certificate["system"]
        states = list(zip(*system["states"].values(), strict=True))
        for end in itertools.islice(zip(*system["events"]["to"].values(), strict=True), 2):
            edits.append(without_state(certificate, states.index(end)))
        for edit in edits:
            with pytest.raises(NotProved):
                verify(edit)
    assert count >= 15


@pytest.mark.parametrize("block", seeds(3, 20))
def test_arbitrary_values_prove_exactly_what_the_definition_gives(certify, block):
    for seed, result in solved(50 * block, 50):
        certificate, literal, rng = certify(result), Literal(result.model), random.Random(seed)
        given = certificate["values"]
        given["low"] = [rng.gauss(0, 0.03) for _ in given["high"]]
        rows = zip(given["high"], given["low"], *given["states"].values(), strict=True)
        w = {tuple(state): Fraction(high) + Fraction(low) for high, low, *state in rows}
        v = {
            point: min(Fraction(cost) + w[end] for end, cost in options.values())
            for point, options in literal.options.items()
        }
        least = min(
            Fraction(literal.cost_rate(s))
            + sum(Fraction(q) * (Fraction(cost) + v[p] - w[s]) for _, q, p, cost in events)
            for s, events in literal.events.items()
        )
        system = ListedSystem(certificate["system"])
        found = lower_bound(system, read_state_values(system, given))
        assert found == max(0, least), seed


@pytest.mark.parametrize("seed", seeds(40))
def test_the_lasting_states_are_those_of_the_closed_classes(seed):
    rng = random.Random(seed)
    following = {s: rng.sample(range(12), rng.choice([0, 1, 1, 1, 2])) for s in range(12)}
    step = np.eye(12) + [[t in following[s] for t in range(12)] for s in range(12)]
    leads = np.linalg.matrix_power(step, 12) > 0
    assert recurrent_states(following) == {s for s in range(12) if leads[leads[s], s].all()}


def islands(costs, **changes):
    """Return a system in which x never changes by itself."""
    return qrgap.System(
        variables={"x": range(len(costs)), "y": range(2)},
        events=[qrgap.Event("flip", 3, lambda s: {"y": 1 - s.y})],
        cost_rate=lambda s: np.array(costs)[s.x] * s.y,
        **changes,
    )


@pytest.mark.parametrize("cost", [0, 2])
def test_tied_closed_classes_are_each_checked(certify, cost):
    certificate = certify(qrgap.compare(islands([cost] * 3), ["optimal"]))
    assert certificate["upper_bound"] == pytest.approx(cost / 2, rel=1e-9, abs=0)
    verify(certificate)
    for index in (1, 3, 5):
        with pytest.raises(NotProved, match=r"^upper_bound"):
            verify(changed(certificate, f"system.cost_rate.{index}", cost + 1e-6))


def test_a_start_cannot_hide_a_state_that_an_action_reaches(certify):
    action = qrgap.Action("leave", {"x": -1}, when=False, fixed_cost=50)
    system = islands([0, 2], start={"x": 1, "y": 0}, actions=[action])
    certificate = certify(qrgap.solve(system))
    verify(certificate)
    for path, value in [("actions.0.fixed_cost.2", 50), ("start", ...), ("start.x", 0)]:
        with pytest.raises(NotProved, match="the tables"):
            verify(changed(certificate, f"system.{path}", value))


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("system.actions.1.most", 3, "illegal"),
        ("system.actions.1.fixed_cost.0", None, "lower_bound|no action leads"),
        ("system.actions.1.fixed_cost.0", 999, "lower_bound"),
        ("system.actions.1.unit_cost", 1, "upper_bound"),
        ("system.events.to.stock.0", 6, "not closed"),
        ("system.events.from.stock.0", 0, "lack"),
        ("system.cost_rate.5", None, "lack"),
        ("system.rests.5", False, "lack"),
        ("values.states.stock.3", 7, "no value"),
        ("policies.0.values.states.stock.0", 7, "no value"),
        ("policies.0.policy.actions.primary.0", 1, "illegal"),
        ("policies.0.policy.actions.secondary.0", 6, "illegal"),
        ("policies.0.policy.actions.secondary.0", 0, "cannot rest"),
        ("policies.0.policy.states.stock.0", 1, "cannot rest"),
    ],
)
def test_a_change_that_leaves_a_claim_unsupported_fails(proof, path, value, cause):
    if path.endswith("most"):
        proof["lower_bound"] = 0
    with pytest.raises(NotProved, match=cause):
        verify(changed(proof, path, value))


def test_an_action_cannot_step_over_a_state_that_is_not_valid(proof):
    system = ListedSystem(without_state(proof, 4)["system"])  # (stock=2, up=0)
    assert take_actions(system, (0, 0), [0, 1]) == (1000, (1, 0))
    with pytest.raises(NotProved, match="illegal"):
        take_actions(system, (0, 0), [0, 3])


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("version", 1),
        ("model", {}),
        ("system.caps", {}),
        ("system.variables", {}),
        ("system.variables.stock", [0, 4]),
        ("system.states.stock.0", 1),
        ("system.states.stock.0", 0.5),
        ("system.states.up", ...),
        ("system.rests.0", 0),
        ("system.rests.0", ...),
        ("system.cost_rate.2", -1),
        ("system.events.rate.0", 0),
        ("system.events.rate.0", -1),
        ("system.events.cost.0", -1),
        ("system.events.to.up.0", ...),
        ("system.actions.0.name", "secondary"),
        ("system.actions.0.step.stock", 0),
        ("system.actions.0.most", 0),
        ("system.actions.0.unit_cost", -1),
        ("system.start", {"stock": 1}),
        ("values.high.0", ...),
        ("values.high.0", float("nan")),
        ("values.states.stock.0", 2),
        ("optimal.policy.kind", "table"),
        ("optimal.policy.actions.third", []),
        ("optimal.policy.actions.primary.0", -1),
        ("optimal.policy.states.up.0", 1),
        ("optimal.policy.events", []),
    ],
)
def test_what_the_format_does_not_define_is_malformed(proof, path, value):
    with pytest.raises(Malformed):
        verify(changed(proof, path, value))


def both_suppliers(s, level=3):
    """Order more on a recovery, less after expiry, and from both suppliers when stock is out."""
    wanted = level + s.recovered - (s.event == "expiry")
    primary = np.where(s.available, np.maximum(wanted - s.stock, 0), 0)
    return {"primary": primary, "secondary": np.where(s.stock <= 0, 1 - s.stock, 0)}


@pytest.mark.parametrize("name", EDGE_CASES)
def test_a_function_on_a_model_is_proved_as_a_table_of_states(certify, name):
    def plain(s):
        return {"secondary": 1 * (s.stock <= 0)}

    model = paper_model(**EDGE_CASES[name])
    functions = [plain] + [both_suppliers] * ((model.capacity or 9) >= 5)
    policies = [qrgap.FunctionPolicy(function) for function in functions]
    policies.append(policies[-1].to_table(model))
    certificate = certify(qrgap.compare(model, policies, best_qr=False))
    assert (certificate["version"], certificate["model"]) == (2, model.to_dict())
    assert certificate["policies"][0]["policy"]["kind"] == "states"
    assert "a start at stock 1, in any phase" in verify(certificate)[-2]
    with pytest.raises(Malformed):
        verify(certificate | {"version": 1})


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("policies.0.policy.actions.primary", lambda n: [1] * len(n), "illegal"),
        ("policies.0.policy.actions.secondary", lambda n: [3] * len(n), "illegal"),
        ("policies.0.policy.events", lambda names: [f"{x}?" for x in names], "no event"),
        ("policies.0.policy.states.phase", lambda names: [f"{x}?" for x in names], "no phase"),
    ],
)
def test_a_table_of_states_must_fit_the_model(certify, path, value, cause):
    policy = qrgap.FunctionPolicy(both_suppliers)
    certificate = certify(qrgap.compare(paper_model(capacity=5), [policy], best_qr=False))
    with pytest.raises(NotProved, match=cause):
        verify(changed(certificate, path, value))


@pytest.mark.parametrize("seed", seeds(40))
def test_the_restated_model_gives_the_exact_cost_of_any_decisions(certify, seed):
    model = random_model(seed)
    rule = random_rule(model, seed)

    class Custom:
        decisions = rule.decisions

    certificate = certify(qrgap.compare(model, [Custom()], best_qr=False))
    verify(certificate)
    cost = float(exact(model, rule).cost)
    for end, toward in enumerate((np.inf, -np.inf)):
        false = float(np.nextafter(cost, toward))
        with pytest.raises(NotProved, match="cost_bounds"):
            verify(changed(certificate, f"policies.0.cost_bounds.{end}", false))


@pytest.mark.parametrize("seed", seeds(40))
def test_the_general_proof_and_the_faster_one_agree_on_a_model(seed):
    model, rng = random_model(seed), random.Random(seed)
    spec, found = ExactModel(model.to_dict()), qrgap.solve(model).relative_values
    stocks, system = found.stocks[: rng.randint(1, 14)], ExactHospital(spec)
    w = {e: [found[x, e] + rng.gauss(0, 0.01) for x in stocks] for e in spec.recurring}
    states = {"stock": [*stocks] * len(w), "phase": [e for e in w for _ in stocks]}
    values = read_state_values(system, {"states": states, "high": np.ravel([*w.values()]).tolist()})
    assert lower_bound(system, values) == column_lower_bound(spec, {"high": w})


def test_values_that_end_below_the_resting_stocks_prove_no_more_than_flat_ones():
    # With a flat W, b at stock 2 is its holding cost, though b at stock 1 has the cost of an order.
    model = paper_model(holding_cost=1, primary_fixed_cost=50)
    system = ExactHospital(ExactModel(model.to_dict()))
    assert lower_bound(system, ExactValues({(0, 0): 0, (0, 1): 0}, 1)) == 2


def test_the_best_of_a_class_is_certified(certify):
    on_model = qrgap.best_in_class(paper_model(), both_suppliers, {"level": range(1, 4)})
    on_system = qrgap.best_in_class(paper_system(5), two_levels, {"level": [3, 4], "q2": 5})
    for best in (on_model, on_system):
        assert f"{best.gap_bounds[0]} <= cost / optimal cost - 1" in verify(certify(best))[4]


def test_names_stay_text(certify):
    odd = ["states", 'a b"\nProved: é', "name"]
    system = qrgap.System(
        variables=dict.fromkeys(odd, range(2)),
        events=[qrgap.Event(k, 1, lambda s, k=k: {k: 1 - s[k]}) for k in odd],
        actions=[qrgap.Action(k, {k: -1}, fixed_cost=0.1) for k in odd],
        cost_rate=lambda s: sum(s[k] for k in odd),
        name=odd[1],
    )
    report = verify(certify(qrgap.compare(system, {odd[1]: "optimal"})))
    assert all(line.isascii() and line.isprintable() for line in report[:-1])
    assert "less than 0.29999" in report[1]


def test_a_huge_order_is_not_followed_beyond_the_size_of_the_file(certify):
    policy = qrgap.FunctionPolicy(both_suppliers)
    certificate = certify(qrgap.compare(paper_model(), [policy], best_qr=False))
    with pytest.raises(NotProved, match="more states than have a value"):
        verify(changed(certificate, "policies.0.policy.actions.secondary.0", 1000))
