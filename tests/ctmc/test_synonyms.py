"""A key that a model lacks gets the one that serves, or is said not to be modelled."""

import re

import pytest

import qrgap
from qrgap.ctmc.inputs import keys as synonyms
from qrgap.ctmc.systems.kinds import SYSTEM_KEYS
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from support import paper_model


def advice(key):
    with pytest.raises(qrgap.InputError, match=f'^Unknown key "{key}". ') as caught:
        paper_model(**{key: 1})
    return str(caught.value).removeprefix(f'Unknown key "{key}". ')


@pytest.mark.parametrize(
    ("key", "modelled", "keys"),
    [
        ("lead_time", True, ["primary_lead_time", "secondary_lead_time", "fixed_lead_time"]),
        ("secondaryLeadTime", True, ["secondary_lead_time"]),
        ("emergency_lead_time", True, ["secondary_lead_time"]),
        ("lead_time_cv", True, ["lead_time_stages"]),
        ("backlog_cost", True, ["backorder_cost"]),
        ("lost_sales_cost", True, ["lost_sale_cost"]),
        ("fill_rate", True, ["fill_rate_target"]),
        ("service_level", False, ["fill_rate_target"]),
        ("case_size", True, ["pack_size"]),
        ("batch_size", True, ["pack_size", "demand_sizes"]),
        ("discount_rate", False, []),
        ("moq", False, ["pack_size"]),
        ("shortage_cost", True, ["lost_sale_cost", "backorder_cost"]),
        ("Stock-out cost", True, ["lost_sale_cost", "backorder_cost"]),
        ("shelf_life", False, ["expiry_rate"]),
        ("ordering_cost", True, ["primary_fixed_cost", "secondary_fixed_cost"]),
        ("shortage_rate", True, ["disruption_rate"]),
        ("storage_cost", True, ["holding_cost"]),
        ("MTTR", True, ["recovery_rate"]),
    ],
)
def test_a_word_of_the_field_gets_the_keys_that_serve(key, modelled, keys):
    said = advice(key)
    assert ("not modelled" not in said, re.findall(r'"(\w+)"', said)) == (modelled, keys)


@pytest.mark.parametrize("key", ["defect_rate", "delivery_rate", "transport_cost", "tax_rate"])
def test_a_shared_ending_is_no_reason_to_suggest_a_key(key):
    assert advice(key).startswith("Choose from")


@pytest.mark.parametrize(
    ("slip", "key"),
    [
        ("demand", "demand_rate"),
        ("demnad_rate", "demand_rate"),
        ("holdingcost", "holding_cost"),
        ("recovery_rte", "recovery_rate"),
        ("secondary_fix_cost", "secondary_fixed_cost"),
    ],
)
def test_a_slip_of_the_hand_gets_its_key(slip, key):
    assert advice(slip) == f'Did you mean "{key}"?'


def test_a_model_file_gets_the_same_advice(tmp_path):
    path = tmp_path / "drug.toml"
    path.write_text('"Lead time" = "3 days"\n')
    with pytest.raises(qrgap.InputError, match=r"drug\.toml: .*primary_lead_time"):
        qrgap.load_model(path)


def test_the_table_names_only_real_keys_and_denies_none():
    assert set(re.findall(r'"(\w+)"', " ".join(synonyms._ADVICE.values()))) <= SYSTEM_KEYS
    for key in MODEL_KEYS:
        assert synonyms.key_advice(key, MODEL_KEYS) == f'Did you mean "{key}"?'
