import itertools

import pytest

import qrgap
from support import case_of, paper_model

BASE = qrgap.Model(
    demand_rate=12, disruption_rate=2, recovery_rate=4, holding_cost=1, secondary_fixed_cost=20
)
LEADS = {"primary_lead_time": 0.1, "secondary_lead_time": 0.05, "lost_sale_cost": 15}


def test_a_rule_knows_its_case():
    for q1, q2, r1 in itertools.product(range(1, 6), range(1, 9), range(6)):
        assert qrgap.QRPolicy(q1=q1, q2=q2, r1=r1).case == case_of(q1, q2, r1)


@pytest.mark.parametrize("change", [{"q1": 0}, {"q2": 0}, {"r1": 0.5}, {"q1": 1.5}, {"top_up": 2}])
def test_a_bad_parameter_is_refused_by_name(change):
    with pytest.raises(qrgap.InputError, match=f"^{next(iter(change))} is "):
        qrgap.QRPolicy(**{"q1": 1, "q2": 1, "r1": 0} | change)


def test_a_negative_r1_is_refused_where_there_are_no_backorders():
    with pytest.raises(qrgap.InputError, match=r"^r1 is -1\. Give 0 or more"):
        qrgap.evaluate(paper_model(), qrgap.QRPolicy(2, 1, -1))


@pytest.mark.parametrize("rule", [(3, 1, 3), (1, 6, 0)])
def test_a_rule_above_the_capacity_is_refused(rule):
    with pytest.raises(qrgap.InputError, match="up to 6, above the capacity of 5"):
        qrgap.evaluate(paper_model(capacity=5), qrgap.QRPolicy(*rule))


def test_a_rule_past_the_limit_on_states_is_refused():
    with pytest.raises(qrgap.InputError, match="limit is 10,000,000"):
        qrgap.evaluate(paper_model(), qrgap.QRPolicy(1, 10**12, 0))


def test_a_rule_in_words_mentions_the_top_up_only_if_it_has_one():
    assert "top up to 7" in qrgap.QRPolicy(5, 3, 2).describe()
    assert "top up" not in qrgap.QRPolicy(5, 3, 2, top_up=False).describe()


@pytest.mark.parametrize(
    ("keys", "r2", "words"),
    [
        ({"primary_lead_time": 0.1}, 0, "in any phase, at a stock of 0 or less order from the sec"),
        ({"lost_sale_cost": 1}, -1, "never order from the secondary supplier"),
        ({"pack_size": 3}, 0, "round each order up to whole packs of 3"),
        (LEADS, 2, "no secondary order in transit, at a position of 2 or less order from the sec"),
        ({"backorder_cost": 1}, -4, "of -4 or less order from the secondary supplier up to 3"),
    ],
)
def test_a_rule_s_words_follow_the_model(keys, r2, words):
    assert words in qrgap.QRPolicy(q1=5, q2=7, r1=6, r2=r2).describe(BASE.replace(**keys))
