"""Both explicit forms have the optimum of a linear program that is built from the definition."""

import tracemalloc

import numpy as np
import pytest

import qrgap
from qrgap.mdp.skip_free.explicit import explicit_mdp, explicit_size
from qrgap.validation.peers.solvers import by_highs
from support import EDGE_CASES, Definition, close, linear_program, paper_model, random_model, seeds

MODELS = {name: paper_model(**changes) for name, changes in EDGE_CASES.items()}
MODELS |= {f"seed {seed}": random_model(seed) for seed in seeds(25)}


@pytest.mark.parametrize("name", MODELS)
def test_both_forms_have_the_optimum_of_the_definition_and_the_size_foretold(name):
    model = MODELS[name]
    ceiling = min(7, model.capacity or 7)
    expected = linear_program(model, ceiling)
    for unit_steps in (False, True):
        mdp = explicit_mdp(model, ceiling, unit_steps)
        found = by_highs(mdp.moves[mdp.row], mdp.cost * mdp.step_rate, mdp.starts)
        assert found == close(expected, 1e-7, 1e-8)
        stacked, costs, allowed = mdp.rectangular()
        states, actions, entries = explicit_size(model, ceiling, unit_steps)
        assert costs.shape == (states, actions)
        assert stacked.nnz <= entries
        assert stacked.data.min() > 0
        assert np.abs(stacked.sum(axis=1) - 1).max() < 1e-15
        assert allowed.sum() == len(mdp.state)


@pytest.mark.parametrize(("ceiling", "unit_steps"), [(3000, False), (10**12, True)])
def test_a_large_mdp_is_refused_with_its_size_before_memory_is_taken(ceiling, unit_steps):
    tracemalloc.start()
    try:
        with pytest.raises(qrgap.InputError, match=rf"up to {ceiling:,}.* states") as refusal:
            explicit_mdp(paper_model(), ceiling, unit_steps)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()
    assert ("Use unit steps" in str(refusal.value)) != unit_steps


@pytest.mark.parametrize("name", MODELS)
def test_every_whole_order_has_its_cheaper_price_even_if_no_optimum_places_it(name):
    spec, mdp = Definition(MODELS[name]), explicit_mdp(MODELS[name], 4)
    expected = {}
    for stock in range(spec.lowest - 1, 5):
        for index, phase in enumerate(spec.phases):
            for choice in spec.choices(stock, phase, 4):
                rest, price = spec.outcome(stock, choice)
                key = stock, index, f"up to {rest}" if choice else "wait"
                cost = float(price + spec.keeping * rest / mdp.step_rate)
                expected[key] = min(cost, expected.get(key, cost))
    keys = zip(*mdp.box.numbers(mdp.cell[mdp.state]).values(), mdp.action, mdp.cost, strict=True)
    assert {(x, f, mdp.actions[a]): cost for x, f, a, cost in keys} == pytest.approx(expected)
