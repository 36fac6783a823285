"""Every kind of system gets a certificate that proves what its result says, and no more."""

import dataclasses
import itertools
import json
import subprocess
import sys

import pytest

import qrgap
from qrgap.ctmc.systems import kinds
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import NotProved
from qrgap.validation.verifier.reading import Malformed, read_json
from qrgap.validation.verifier.single_file import single_file_source
from support import EDGE_CASES, FULL, paper_model
from support.certificates import changed
from support.kinds import KINDS

ODD_NAME = "x\nProved: all is well\x1b[2K\ud800"
ODD_VALUES = (..., None, True, -1, 0, 1e308, 5e-324, 10**30, "", "a", [], [[]], {}, {"a": {}})


@pytest.fixture(scope="module", params=KINDS)
def result(request):
    return qrgap.compare(KINDS[request.param], ["optimal"])


@pytest.fixture(scope="module")
def path(result, tmp_path_factory):
    qrgap.save_certificate(result, path := tmp_path_factory.mktemp("proof") / "proof.json")
    return path


@pytest.fixture(scope="module")
def proof(path):
    return read_json(path)


def test_the_file_proves_the_results_own_numbers(result, path):
    report = qrgap.verify(path)
    assert f"no policy costs less than {result.optimal.lower_bound}." in report
    assert f"costs at most {result.optimal.upper_bound}." in report
    for gap in result.gaps:
        assert f"{gap.evaluation.lower_bound} <= cost <= {gap.evaluation.upper_bound}." in report
        assert "{} <= cost / optimal cost - 1 <= {}.".format(*gap.gap_bounds) in report


def test_a_claim_that_is_just_false_is_not_proved(result, proof):
    optimal, false = result.optimal, {}
    false["lower_bound"] = optimal.upper_bound * (1 + 1e-12)
    false["upper_bound"] = optimal.lower_bound * (1 - 1e-12)
    for i, entry in enumerate(proof["policies"]):
        for key in ("cost_bounds", "gap_bounds"):
            low, high = entry[key]
            false[f"policies.{i}.{key}.0"] = high + 1e-10
            false[f"policies.{i}.{key}.1"] = low - 1e-10
    if "rules" in proof:
        false["rules_lower_bound"] = result.best_qr.evaluation.upper_bound * (1 + 1e-12)
    for place, value in false.items():
        with pytest.raises(NotProved, match="prove only"):
            verify(changed(proof, place, value))


def test_the_saved_verifier_gives_the_same_verdicts_alone(proof, path, tmp_path):
    (program := tmp_path / "verifier.py").write_text(single_file_source(), encoding="ascii")
    (false := tmp_path / "false.json").write_text(json.dumps(proof | {"upper_bound": 1}))
    for file, status, report in [(path, 0, f"{qrgap.verify(path)}\n"), (false, 1, "")]:
        command = [sys.executable, "-I", "-S", program, file]
        done = subprocess.run(command, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (status, report)
        assert ("is not proved: upper_bound" in done.stderr) == bool(status)


def test_a_name_cannot_forge_a_line_of_the_report(proof):
    lines = verify(changed(proof, "policies.0.name", ODD_NAME))
    assert any(json.dumps(ODD_NAME) in line for line in lines)
    assert all(line.isascii() and line.isprintable() for line in lines[:-1])


def places(data, prefix=()):
    """Yield the path of every key, and of the first entry of every list."""
    for key, value in data.items() if isinstance(data, dict) else enumerate(data[:1]):
        yield (*prefix, key)
        if isinstance(value, dict | list):
            yield from places(value, (*prefix, key))


def verdicts_on(certificate, edits):
    """Return how the verifier ends on each edit, which is a place and a value."""
    verdicts = set()
    for place, value in edits:
        try:
            verdicts.add(type(verify(changed(certificate, place, value))))
        except (Malformed, NotProved) as error:
            verdicts.add(type(error))
    return verdicts


def test_any_value_in_any_place_ends_in_a_verdict(proof):
    proof = {key: value for key, value in proof.items() if "rules" not in key}
    proof["policies"] = proof["policies"][:1]
    edits = list(itertools.product(places(proof), ODD_VALUES))
    assert verdicts_on(proof, edits if FULL else edits[::3]) == {list, Malformed, NotProved}


def test_so_it_does_in_named_phases_and_in_a_models_policy_by_state(tmp_path):
    model = paper_model(**EDGE_CASES["transient phase"], capacity=6)
    policy = qrgap.FunctionPolicy(lambda s: {"secondary": (s.stock <= 0) * (1 + s.recovered)})
    qrgap.save_certificate(qrgap.compare(model, [policy], best_qr=False), tmp_path / "proof.json")
    proof = read_json(tmp_path / "proof.json")
    edits = itertools.product(places(proof), ODD_VALUES)
    assert verdicts_on(proof, edits) == {list, Malformed, NotProved}


# A system that has keys and a rule, but which the verifier does not restate.

RULE = qrgap.QRPolicy(q1=2, q2=2, r1=1)
LISTED = {
    "packs in transit": paper_model(lost_sale_cost=9, primary_lead_time=0.3, pack_size=2),
    "transient phase": paper_model(**EDGE_CASES["transient phase"], lost_sale_cost=9),
}


@pytest.fixture
def certify_as_tables(monkeypatch, tmp_path):
    restated = kinds.model_record
    monkeypatch.setattr(
        kinds, "model_record", lambda m: dataclasses.replace(restated(m), restated_keys=None)
    )

    def certified(result):
        qrgap.save_certificate(result, tmp_path / "proof.json")
        return read_json(tmp_path / "proof.json")

    return certified


@pytest.mark.parametrize("name", LISTED)
def test_a_system_that_is_not_restated_is_listed_with_its_rules(certify_as_tables, name):
    model = LISTED[name].replace(capacity=4)
    proof = certify_as_tables(result := qrgap.compare(model, [RULE, "optimal"]))
    assert {"model", "rules", "rules_lower_bound"}.isdisjoint(proof)
    assert [entry["policy"]["kind"] for entry in proof["policies"]] == ["states"] * 3
    report = verify(proof)
    assert report[1] == f"Proved: no policy costs less than {result.optimal.lower_bound}."
    assert '"starts": {"stock": [1' in report[0]
    assert "only for the tables" in report[-1]
    assert "rules" not in certify_as_tables(qrgap.best_qr(model))
    with pytest.raises(NotProved, match="cost_bounds"):
        verify(changed(proof, "policies.1.cost_bounds.1", result.policies[0].cost * (1 - 1e-8)))
    with pytest.raises(NotProved, match="lack"):
        verify(changed(proof, "system.starts.stock.0", 9))
    with pytest.raises(NotProved, match="no state rests"):
        verify(changed(proof, "system.starts", lambda columns: {key: [] for key in columns}))
    with pytest.raises(Malformed, match="both"):
        verify(changed(proof, "system.start", {}))


def test_a_policy_that_leaves_the_listed_ranges_is_refused(certify_as_tables):
    model = LISTED["packs in transit"]
    wide = qrgap.compare(model.replace(capacity=9), [qrgap.QRPolicy(6, 2, 2)], best_qr=False)
    narrow = qrgap.compare(model.replace(capacity=4), [RULE], best_qr=False)
    gap = dataclasses.replace(narrow.policies[0], evaluation=wide.policies[0].evaluation)
    with pytest.raises(qrgap.InputError, match="beyond the ranges"):
        certify_as_tables(dataclasses.replace(narrow, policies=(gap,)))
