"""What is said of a user's own tables and classes."""

import numpy as np
import pytest

import qrgap


def shop():
    """Buying Q at stock 0 costs 8 / Q + (Q + 1) / 2, which is least at Q = 4."""
    return qrgap.System(
        {"stock": range(10)},
        [qrgap.Event("demand", 1, lambda s: {"stock": s.stock - 1})],
        [qrgap.Action("buy", {"stock": 1}, fixed_cost=8)],
        cost_rate=lambda s: s.stock,
        rests=lambda s: s.stock > 0,
    )


def lot(s, size):
    return {"buy": np.sum(size) * (s.stock == 0)}


def test_a_saved_policy_is_not_said_to_act_in_every_state(tmp_path):
    qrgap.save_policy(qrgap.solve(shop()).policy, path := tmp_path / "policy.json")
    words = str(qrgap.load_policy(path))
    assert words == "buy has an amount of 4 in 1 state, where stock is 0; otherwise wait"


def test_a_pair_that_may_be_a_range_is_not_taken_for_two_values():
    with pytest.raises(qrgap.InputError, match=r"Give \[1, 9\] or range\(1, 10\)"):
        qrgap.best_in_class(shop(), lot, {"size": (1, 9)})
    assert qrgap.best_in_class(shop(), lot, {"size": (1, 2)}).cost == pytest.approx(5.5)


@pytest.mark.parametrize("sizes", [np.array(2), np.array([[1, 0], [1, 1]]), np.arange(1, 3)])
def test_arrays_of_any_shape_give_a_parameter_its_values(sizes):
    assert qrgap.best_in_class(shop(), lot, {"size": sizes}).cost == pytest.approx(5.5)


def test_the_bound_on_a_class_says_what_was_skipped_and_why():
    words = " ".join(str(qrgap.best_in_class(shop(), lot, {"size": [2, 3.5]})).split())
    assert "apart from those skipped (1 of 2 tried). The first skipped was lot(size=3.5)" in words
    assert "whole number" in words
