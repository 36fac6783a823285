"""The Python interface, used as people do by habit or by mistake."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from support import paper_model

MODEL, RULE = paper_model(primary_fixed_cost=2), qrgap.QRPolicy(3, 4, 2)
from_quantities = qrgap.TablePolicy.from_quantities


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: paper_model(demand_rate="20"), "not text"),
        (lambda: qrgap.solve(MODEL, progress=True), "Give a function"),
        (lambda: qrgap.evaluate(MODEL, qrgap.best_qr(MODEL)), r"Give its \.policy"),
        (lambda: qrgap.compare(MODEL, np.array([[3, 4, 2]])), "QRPolicy"),
        (lambda: qrgap.compare(MODEL, ["3,4,2"]), "QRPolicy"),
        (lambda: qrgap.derivatives(MODEL, np.array([3, 4, 2])), "QRPolicy"),
        (lambda: from_quantities([1, 2], MODEL), "stock, phase"),
        (lambda: from_quantities({(0, "available"): 3}, {}), "qrgap.Model"),
        (lambda: from_quantities({(0, "available"): (3,)}, MODEL), "Give a number"),
        (lambda: qrgap.result_dict(qrgap.solve(MODEL)), "qrgap.compare"),
        (lambda: qrgap.load_model(MODEL.to_dict()), "file's name"),
        (lambda: qrgap.load_policy(None), "file's name"),
        (lambda: qrgap.save_model(MODEL, None), "file's name"),
        (lambda: qrgap.save_policy(RULE, 3), "file's name"),
    ],
)
def test_a_wrong_kind_of_argument_is_refused_with_a_remedy(call, remedy):
    with pytest.raises(qrgap.InputError, match=remedy):
        call()


@pytest.mark.parametrize("number", [np.array(3), np.array(3.0), np.float32(3), Fraction(3)])
def test_any_kind_of_number_gives_the_same_model(number):
    assert paper_model(demand_rate=number, capacity=number) == paper_model(
        demand_rate=3, capacity=3
    )


@pytest.mark.parametrize("stock", [2.5, "2", float("inf")])
def test_a_stock_that_is_not_whole_has_no_probability(stock):
    assert (stock, "available") not in qrgap.evaluate(MODEL, RULE).distribution


def test_the_best_rule_with_an_empty_list_of_options_keeps_to_the_case():
    assert qrgap.compare(MODEL, ["best-qr:"], case=1).policies[0].policy.case == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copied_result_says_the_same(clone):
    result = qrgap.compare(MODEL, [RULE, "naive"])
    assert qrgap.result_dict(clone(result)) == qrgap.result_dict(result)
