"""Every public function takes a policy in the same forms. They are found by their signatures."""

import inspect

import pytest

import qrgap
from support import paper_model, rule_costs

MODEL, OTHER = paper_model(recovery_rate=2), qrgap.QRPolicy(7, 9, 1)
PARAMETERS = {"policy", "policies", "rule"}
# What each function's result says about the policy. A new function must be added here.
OUTCOMES = {
    "chain": lambda chain: (chain.generator.toarray().tolist(), chain.cost_rates.tolist()),
    "closed_form_cost": float,
    "compare": lambda comparison: comparison.policies[0].cost,
    "derivatives": dict,
    "evaluate": lambda evaluation: evaluation.cost,
    "explain": lambda explanation: explanation.cost,
    "export": str,
    "plot_costs": lambda figure: [line.get_xydata().tolist() for line in figure.axes[0].lines],
    "plot_graph": lambda figure: [text.get_text() for text in figure.findobj(is_text)],
    "printed_cost": float,
    "save_graph": str,
    "simulate": lambda simulation: simulation.cost,
    # "best-qr" has its own columns in every sweep.
    "sweep": lambda table: table.get("given_cost", table["best_qr_cost"]).tolist(),
    "transition_graph": lambda graph: list(graph.edges(data=True)),
}
FILES = {"export": "chain.csv", "save_graph": "graph.json"}


def is_text(artist):
    return hasattr(artist, "get_text")


def parameters(name):
    function = getattr(qrgap, name)
    return set(inspect.signature(function).parameters) if inspect.isfunction(function) else set()


# A name means nothing without a model, and save_policy takes none. Nor does doubt, which has a fit.
TAKERS = sorted({n for n in qrgap.__all__ if parameters(n) & PARAMETERS} - {"save_policy", "doubt"})


@pytest.fixture
def outcome(tmp_path):
    def call(name, policy):
        path = tmp_path / FILES.get(name, "unused")
        offered = {"model": MODEL, "source": MODEL, "path": path, "horizon": 200}
        offered |= {
            "result": MODEL,
            "rule": policy,
            "policy": policy,
            "policies": {"given": policy},
        }
        if name not in FILES:
            del offered["path"]
        result = getattr(qrgap, name)(**{k: offered[k] for k in parameters(name) & set(offered)})
        return OUTCOMES[name](path.read_text(encoding="utf-8") if name in FILES else result)

    return call


def test_the_signatures_show_the_functions_that_are_known_to_take_a_policy():
    assert set(TAKERS) == set(OUTCOMES)


@pytest.mark.parametrize("name", TAKERS)
def test_a_name_or_a_methods_result_stands_for_its_policy(outcome, name):
    found, costs = qrgap.heuristic(MODEL), rule_costs(MODEL, 12)
    expected = outcome(name, found.policy)
    assert outcome(name, "heuristic") == outcome(name, found) == expected != outcome(name, OTHER)
    assert outcome(name, "best-qr") == outcome(name, qrgap.QRPolicy(*min(costs, key=costs.get)))


@pytest.mark.parametrize("name", TAKERS)
def test_a_misspelt_name_gets_the_same_suggestion(outcome, name):
    with pytest.raises(qrgap.InputError, match='Did you mean "heuristic"'):
        outcome(name, "heuristc")


@pytest.mark.parametrize("name", TAKERS)
@pytest.mark.parametrize("nothing", ["", 0, ()])
def test_an_empty_policy_is_not_taken_for_the_default(outcome, name, nothing):
    with pytest.raises(qrgap.InputError, match=r"policy|rule"):
        outcome(name, nothing)


def test_a_name_may_carry_options_or_ask_for_the_optimum():
    named = qrgap.evaluate(MODEL, "enumeration:q1=2..2,q2=5..5,r1=1..1")
    assert named.cost == pytest.approx(rule_costs(MODEL, 5)[2, 5, 1])
    assert qrgap.evaluate(MODEL, "optimal").cost == pytest.approx(qrgap.solve(MODEL).cost)


def test_a_methods_result_is_saved_as_its_policy(tmp_path):
    qrgap.save_policy(found := qrgap.heuristic(MODEL), tmp_path / "rule.toml")
    assert qrgap.load_policy(tmp_path / "rule.toml") == found.policy
