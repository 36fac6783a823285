import dataclasses
import inspect
import math
import pickle

import numpy as np
import pytest

import qrgap
from support import NUMBER_KEYS, Definition, paper_model, random_model, seeds

UP = {"name": "up", "available": True, "rates": {"down": 1}}
DOWN = {"name": "down", "available": False, "rates": {"up": 1}}
REFUSED = [
    ({"demand_rate": 0}, "no demand in the long run"),
    ({"phases": [UP, DOWN | {"rates": {}, "demand_rate": 0}]}, "no demand in the long run"),
    ({"holding_cost": 0}, "no capacity"),
    ({"holding_cost": 0, "expiry_rate": 1}, "no capacity"),
    ({"holding_cost": 0, "waste_cost": 1}, "no capacity"),
    ({"disruption_rate": 0, "recovery_rate": 0}, "both 0"),
    ({"phases": [UP | {"rates": {"down": 0}}, DOWN | {"rates": {}}]}, 'closed class.*"up".*"down"'),
    ({"phases": [UP, DOWN], "disruption_rate": 0}, "phases and disruption_rate"),
    ({"phases": [UP, DOWN], "recovery_rate": 1}, "phases and recovery_rate"),
    ({"holding_costs": 1}, 'Did you mean "holding_cost"'),
    ({"recovery_rate": None}, "recovery_rate is missing"),
    ({"capacity": 0}, "capacity is 0"),
    ({"capacity": 2.5}, "whole number"),
    ({"allow_empty": "no"}, "true or false"),
    ({"phases": []}, "at least one phase"),
    ({"phases": [UP | {"rates": {"dwon": 1}}, DOWN]}, 'unknown phase "dwon". Did you mean "down"'),
    ({"phases": [UP, DOWN, UP]}, 'Two phases are named "up"'),
    ({"phases": [UP | {"rates": {"up": 1}}]}, "rate to itself"),
    ({"phases": [UP | {"rates": {"down": -1}}, DOWN]}, '"up": the rate to "down" is -1'),
    ({"phases": [UP | {"demand_rate": math.nan}, DOWN]}, '"up": demand_rate is nan'),
    ({"phases": [UP | {"rate": {}}, DOWN]}, 'Did you mean "rates"'),
    ({"phases": [{"name": "up"}]}, "available is missing"),
    ({"phases": [UP, DOWN, *(UP | {"name": str(i)} for i in range(63))]}, "limit is 64"),
]


@pytest.mark.parametrize("key", NUMBER_KEYS)
def test_a_bad_number_is_refused_by_its_key(key):
    for value in (-1, math.nan, math.inf, -math.inf, 10**400, "12 days", True):
        with pytest.raises(qrgap.InputError, match=f"^{key} is "):
            paper_model(**{key: value})


@pytest.mark.parametrize(("changes", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_an_ill_defined_model_is_refused_with_the_reason(changes, reason):
    with pytest.raises(ValueError, match=reason) as caught:
        paper_model(**changes)
    assert isinstance(caught.value, qrgap.QRGapError)


def test_a_model_is_frozen_and_takes_only_keywords():
    model = paper_model(phases=[UP, DOWN])
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.demand_rate = 3
    with pytest.raises(TypeError):
        model.phases[0].rates["down"] = 3
    with pytest.raises(TypeError):
        qrgap.Model(2, 1, 1, 1, 10)


def test_a_changed_copy_is_checked_afresh():
    assert paper_model().replace(capacity=3) == paper_model(capacity=3)
    with pytest.raises(qrgap.InputError, match="no capacity"):
        paper_model().replace(holding_cost=0)


def test_a_model_survives_pickling_and_plain_data():
    for model in map(random_model, seeds(30)):
        assert {model, pickle.loads(pickle.dumps(model)), qrgap.Model(**model.to_dict())} == {model}


def test_transient_phases_are_those_outside_the_closed_class():
    for model in map(random_model, seeds(100)):
        closed = Definition(model).recurrent_phases()
        assert set(model.transient_phases) == set(model.phase_names) - set(closed)


def test_numpy_scalars_become_python_numbers():
    model = paper_model(demand_rate=np.float32(2), capacity=np.int64(9), allow_empty=np.True_)
    rule = qrgap.QRPolicy(np.int32(2), np.float64(3), np.uint8(1))
    assert repr(model) == repr(paper_model(capacity=9, allow_empty=True))
    assert repr(rule) == repr(qrgap.QRPolicy(2, 3, 1))
    assert type(qrgap.evaluate(model, rule).cost) is type(qrgap.solve(model).lower_bound) is float


def test_the_signature_shows_which_keys_are_required():
    parameters = inspect.signature(qrgap.Model).parameters.values()
    required = [each.name for each in parameters if each.default is each.empty]
    assert required == ["demand_rate", "holding_cost", "secondary_fixed_cost"]
    assert {each.kind for each in parameters} == {inspect.Parameter.KEYWORD_ONLY}
    with pytest.raises(qrgap.InputError, match=r"^demand_rate, recovery_rate, secondary_fixed"):
        qrgap.Model(disruption_rate=1, holding_cost=1)
    with pytest.raises(qrgap.InputError, match='Unknown key "self"'):
        qrgap.Model(self=1)
