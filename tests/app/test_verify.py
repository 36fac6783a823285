"""``solve --certificate`` and ``qrgap verify``, as a user runs them."""

import json
import re
import subprocess
import sys

import pytest

import qrgap
from qrgap.io.formats import certificates
from qrgap.policies.search import cover
from qrgap.validation.verifier.__main__ import main
from qrgap.validation.verifier.paper_model import (
    read_column,
)
from qrgap.validation.verifier.reading import read_json
from support import paper_model


@pytest.fixture
def text(fixtures):
    return (fixtures / "certificate-v1.json").read_text(encoding="utf-8")


def test_the_certificate_claims_what_the_result_prints(cli, folder):
    flags = cli.flags(primary_fixed_cost=2)
    result = cli.json("solve", *flags, "--policy", "2,3,1", "--certificate", "proof.json")
    certificate = json.loads((folder / "proof.json").read_text(encoding="utf-8"))
    assert certificate["model"] == result["model"]
    report = cli.text("verify", "proof.json")
    for key in ("lower_bound", "upper_bound"):
        assert certificate[key] == result["optimal"][key]
        assert str(certificate[key]) in report
    printed = [result["best_qr"], result["best_qr_no_top_up"], *result["policies"]]
    for entry, gap in zip(certificate["policies"], printed, strict=True):
        assert entry["policy"] == {"kind": "qr"} | {k: gap[k] for k in ("q1", "q2", "r1", "top_up")}
        for key in ("cost_bounds", "gap_bounds"):
            assert entry[key] == gap[key]
            assert all(str(end) in report for end in gap[key])


def test_solve_says_when_the_certificate_proves_less_than_the_search(cli, folder, monkeypatch):
    flags = *cli.flags(primary_fixed_cost=2), "--json", "--certificate", "proof.json"
    assert "cut short" not in cli("solve", *flags).err
    monkeypatch.setattr(cover, "MOST_VALUES", 10)
    run = cli("solve", *flags)
    claim = json.loads((folder / "proof.json").read_text(encoding="utf-8"))["rules_lower_bound"]
    assert claim < json.loads(run.out)["best_qr"]["cost"] * (1 - 1e-6)
    said = re.search(
        r"Note: proof.json proves only .* with top-up .* than (\S+)\. .* size limit", run.err
    )
    assert claim * (1 - 1e-8) < float(said[1]) <= claim


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_file_stays_valid(cli, write, text, encoding):
    name = write("proof.json", text.replace("\n", "\r\n").encode(encoding))
    assert "no policy costs less than" in cli.text("verify", name)


def test_the_saved_verifier_runs_alone_with_the_same_verdicts(cli, write, text):
    assert cli.text("verify", "--save-verifier", "verifier.py") == ""
    false = json.loads(text) | {"lower_bound": 1000}
    for status, content in enumerate([text, false, text[:-50]]):
        name = write("proof.json", content)
        command = [sys.executable, "-I", "-S", "verifier.py", name]
        alone, run = subprocess.run(command, capture_output=True, text=True), cli("verify", name)
        assert (alone.returncode, alone.stdout) == (run.status, run.out)
        assert run.status == status
        assert run.err.startswith(alone.stderr.strip())
        assert alone.stderr.count("\n") == bool(status)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ('"lower_bound": 0, "lower_bound": ', "only once"),
        ('"lower_bound": 1e-999999999, "x": ', "too close to 0"),
        ('"lower_bound": ' + "[" * 100_000, "not valid JSON"),
    ],
    ids=lambda value: value[:24],
)
def test_tricks_of_json_are_refused(cli, write, text, start, cause):
    assert cause in cli.refusal("verify", write("p.json", text.replace('"lower_bound": ', start)))


@pytest.mark.parametrize("number", ["NaN", "-Infinity", "1e999999999", "9" * 5000], ids=len)
def test_a_claim_must_be_finite(cli, write, text, number):
    content = json.dumps(json.loads(text) | {"upper_bound": "?"}).replace('"?"', number)
    assert "finite number" in cli.refusal("verify", write("proof.json", content))


@pytest.mark.parametrize(
    ("keys", "formula"),
    [
        ({"secondary_unit_cost": 1e308, "pack_size": 4}, "secondary_unit_cost * pack_size"),
        ({"primary_lead_time": 5e-324}, "lead_time_stages / primary_lead_time"),
        ({"lost_sale_cost": 1e308}, "a lost unit's cost * a size"),
        ({"demand_rate": sys.float_info.max, "demand_sizes": {"3": 1 + 1e-9}}, "demand_rate * a"),
    ],
)
def test_keys_whose_product_overflows_are_refused(cli, write, folder, capsys, keys, formula):
    model = paper_model(lost_sale_cost=5, demand_sizes={3: 1}, capacity=4)
    qrgap.save_certificate(qrgap.solve(model), "proof.json")
    certificate = json.loads((folder / "proof.json").read_text(encoding="utf-8"))
    certificate["model"] |= keys
    assert formula in cli.refusal("verify", write("proof.json", certificate))
    assert main(["proof.json"]) == 2
    assert formula in capsys.readouterr().err


def test_other_files_are_refused(cli, write, folder):
    assert "No certificate" in cli.refusal("verify")
    assert "cannot be read" in cli.refusal("verify", "missing.json")
    assert "cannot be read" in cli.refusal("verify", folder)
    assert "not valid JSON" in cli.refusal("verify", write("empty.json", ""))
    assert "not valid JSON" in cli.refusal("verify", write("binary.json", b"\xff\xfe\xff"))
    assert "qrgap.result" in cli.refusal("verify", write("r.json", cli.json("solve", *cli.flags())))
    assert "no folder" in cli.refusal("solve", *cli.flags(), "--certificate", "no/proof.json")


def test_the_limit_on_size_holds_for_reading_and_writing(cli, write, text, folder, monkeypatch):
    monkeypatch.setattr("qrgap.validation.verifier.reading.MAX_BYTES", 500)
    assert "limit" in cli.refusal("verify", write("old.json", text))
    with pytest.raises(qrgap.InputError, match="limit"):
        qrgap.save_certificate(qrgap.solve(paper_model()), "new.json")
    assert [path.name for path in folder.iterdir()] == ["old.json"]


def test_python_certifies_a_solution_and_raises_qrgap_errors(folder, write, monkeypatch):
    monkeypatch.setattr(certificates, "_NUMBERS_PER_PIECE", 2)
    optimal = qrgap.solve(paper_model())
    qrgap.save_certificate(optimal, folder / "proof.json")
    assert f"less than {optimal.lower_bound}." in qrgap.verify(folder / "proof.json")
    false = json.loads((folder / "proof.json").read_text(encoding="utf-8")) | {"upper_bound": 1}
    with pytest.raises(qrgap.VerificationError, match="upper_bound is 1"):
        qrgap.verify(write("false.json", false))
    with pytest.raises(qrgap.InputError, match="name of a certificate"):
        qrgap.verify(false)
    with pytest.raises(qrgap.InputError, match="compare"):
        qrgap.save_certificate(paper_model(), "model.json")


def test_a_version_2_file_stays_valid(cli, fixtures):
    # An order of Q costs 4 * 8 / Q + (Q + 1) / 2, which is 8.5 at Q = 8 and 10.5 at Q = 4.
    report = cli.text("verify", fixtures / "certificate-v2.json")
    assert '"variables": {"stock": [0, 9]}' in report
    assert "less than 8.49999" in report
    assert 'named "four", 10.49999' in report
    assert "only for the tables in the file, within these ranges" in report


def test_a_long_whole_number_is_a_double_too(write):
    # JavaScript writes the double 2**60 like this.
    assert read_json(write("number.json", "1152921504606847000")) == 2**60


def test_a_file_with_rules_stays_valid_and_each_false_edit_has_status_1(cli, write, fixtures):
    # Only Q1 matters. It costs 4 * 8 / Q1 + (Q1 + 1) / 2, and within the limits 10.5 at Q1 = 4.
    true = json.loads((fixtures / "certificate-v2-rules.json").read_text(encoding="utf-8"))
    report = cli.text("verify", write("p.json", true))
    assert 'no rule with top-up within {"q1": [1, 4]} costs less than 10.49999' in report
    assert "for the best such rule, 0.23529411" in report
    first, *others = true["rules"]["boxes"]
    shrunken = first | {"low": [first["low"][0] + 1, *first["low"][1:]]}
    edits = [{"rules": true["rules"] | {"boxes": each}} for each in (others, [shrunken, *others])]
    for changes in [{"rules_lower_bound": 10.500001}, *edits]:
        assert cli("verify", write("p.json", true | changes)).status == 1


def test_many_double_doubles_are_written_as_their_bytes(folder, write, monkeypatch):
    monkeypatch.setattr(certificates, "_NUMBERS_PER_PIECE", 7)
    model = paper_model(demand_rate=3600, disruption_rate=1e-6, secondary_fixed_cost=1e4)
    optimal = qrgap.solve(model, tolerance=1e-14)
    qrgap.save_certificate(optimal, folder / "decimals.json")
    monkeypatch.setattr("qrgap.validation.certificate._MOST_DECIMALS", 0)
    qrgap.save_certificate(optimal, folder / "bytes.json")
    decimals, packed = (read_json(folder / f"{x}.json") for x in ("decimals", "bytes"))
    assert (decimals["version"], packed["version"]) == (1, 2)
    text = packed["values"]["low"]["available"]
    assert list(read_column("", text)) == decimals["values"]["low"]["available"]
    assert qrgap.verify(folder / "bytes.json") == qrgap.verify(folder / "decimals.json")
    for wrong, cause in [(text[1:], "base 64"), ("AAAA", "base 64"), ("AAAAAAAA+H8=", "finite")]:
        packed["values"]["low"]["available"] = wrong
        with pytest.raises(qrgap.InputError, match=cause):
            qrgap.verify(write("wrong.json", packed))
