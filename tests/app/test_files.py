"""Model and policy files: every version opens whole, however it was saved or typed."""

import codecs
import copy
import dataclasses
import json
import math
import tomllib
import tracemalloc
import unicodedata

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import qrgap
from qrgap import (
    FunctionPolicy,
    Order,
    Phase,
    QRPolicy,
    Reorder,
    ReorderPolicy,
    StatePolicy,
    TablePolicy,
)
from qrgap.ctmc.record import NEWEST_FILE_VERSION
from qrgap.ctmc.systems.kinds import record_of
from qrgap.io.formats import policies
from qrgap.io.formats.documents import to_json, write_document
from qrgap.io.formats.models import read_model_keys
from qrgap.io.formats.results import system_heading
from support import FULL, close, paper_model, random_model, seeds

MODEL = qrgap.Model(
    demand_rate=1200.5,
    holding_cost=0.25,
    secondary_fixed_cost=10000,
    primary_fixed_cost=2,
    secondary_unit_cost=0.5,
    capacity=2000,
    expiry_rate=0.5,
    waste_cost=3,
    allow_empty=True,
    phases=[
        Phase(name="up", available=True, rates={"pénurie": 1.5}),
        Phase(name="pénurie", available=False, rates={"up": 12}, demand_rate=600),
    ],
    name="Héparine 5,000",
)
POLICIES = {
    "qr": QRPolicy(q1=2, q2=4, r1=1, top_up=False),
    "reorder": ReorderPolicy(
        [
            Reorder(phase="available", supplier="primary", reorder_point=2, up_to=3),
            Reorder(phase="unavailable", supplier="secondary", reorder_point=0, up_to=4),
        ]
    ),
    "table": TablePolicy(
        [
            Order(phase="available", from_stock=0, to_stock=2, up_to=3, supplier="primary"),
            Order(phase="unavailable", from_stock=0, to_stock=0, up_to=4, supplier="secondary"),
        ]
    ),
}
STORED = {"model": MODEL} | {f"policy-{kind}": policy for kind, policy in POLICIES.items()}
TOML = """demand_rate = 2
disruption_rate = 1
recovery_rate = 1
holding_cost = 1
secondary_fixed_cost = 10
"""
each_extension = pytest.mark.parametrize("extension", ["toml", "json"])


def load(name, path):
    return (qrgap.load_model if name == "model" else qrgap.load_policy)(path)


@each_extension
@pytest.mark.parametrize("name", STORED)
def test_version_1_opens_whole_and_is_what_is_written(fixtures, folder, name, extension):
    fixture = fixtures / f"{name}-v1.{extension}"
    assert load(name, fixture) == STORED[name]
    (qrgap.save_model if name == "model" else qrgap.save_policy)(STORED[name], fixture.name)
    assert (folder / fixture.name).read_text("utf-8") == fixture.read_text("utf-8")


def test_a_version_1_result_gives_its_model_and_optimal_policy(fixtures):
    model = qrgap.load_model(fixtures / "result-v1.json")
    assert model == paper_model(primary_fixed_cost=10)
    policy = qrgap.load_policy(fixtures / "result-v1.json")
    assert qrgap.evaluate(model, policy).cost == close(41 / 6)


def test_a_result_today_has_every_field_of_version_1(cli, fixtures):
    def fields(value, place=""):
        if isinstance(value, dict):
            for key, inner in value.items():
                yield f"{place}.{key}"
                yield from fields(inner, f"{place}.{key}")
        elif isinstance(value, list):
            for inner in value:
                yield from fields(inner, place)

    path = fixtures / "result-v1.json"
    old = json.loads(path.read_text("utf-8"))
    rules = [f"--policy={p['q1']},{p['q2']},{p['r1']}" for p in old["policies"]]
    new = cli.json("solve", path, *rules, "--explain", "--derivatives")
    assert set(fields(old)) <= set(fields(new))


@pytest.mark.parametrize("name", [*STORED, "result"])
def test_a_later_version_is_refused_with_the_remedy(fixtures, write, name):
    document = json.loads((fixtures / f"{name}-v1.json").read_text("utf-8"))
    newest = write("newest.json", document | {"version": NEWEST_FILE_VERSION})
    assert load(name, newest) == load(name, fixtures / f"{name}-v1.json")
    later = NEWEST_FILE_VERSION + 1
    with pytest.raises(qrgap.InputError, match=rf"its version is {later}.*Upgrade qrgap"):
        load(name, write("later.json", document | {"version": later}))


def test_an_infinite_key_comes_back_from_a_model_file_and_from_a_result(folder, write):
    keys = {"secondary_fixed_cost": math.inf, "sites": [{"secondary_fixed_cost": math.inf}]}
    for name in ("a.toml", "a.json"):
        write_document(name, keys)
    record = dataclasses.replace(record_of(MODEL), keys=keys)
    result = system_heading("qrgap.result", record)
    assert result["model"]["secondary_fixed_cost"] == "inf"
    for name in ("a.toml", "a.json", write("result.json", to_json(result))):
        assert read_model_keys(name) == keys


@each_extension
@pytest.mark.parametrize("seed", seeds(20))
def test_a_saved_model_keeps_every_bit(folder, seed, extension):
    model = random_model(seed)
    model = model.replace(demand_rate=model.demand_rate / 3, name='007 "a"\\\n\t\x7f\u00a0=1+1')
    qrgap.save_model(model, f"a.{extension}")
    assert qrgap.load_model(f"a.{extension}") == model


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16, no BOM": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "empty lines": lambda text: "\n\n" + text.replace("\n", " \n\n"),
    "fenced": lambda text: f"```text\n{text}```\n",
    "no-break spaces": lambda text: text.replace(" = ", "\u00a0=\u00a0").replace(": ", ":\u00a0"),
    "capitals": lambda text: text.replace("demand_rate", "Demand-Rate"),
    "symbols": lambda text: text.replace("secondary_fixed_cost", "K"),
    "quoted numbers": lambda text: text.replace("1200.5", '"1.200,5"').replace("0.25", '"0,25"'),
    "a decomposed accent": lambda text: text.replace("pé", unicodedata.normalize("NFD", "pé"), 1),
}


@each_extension
@pytest.mark.parametrize("way", SAVED)
def test_a_model_is_the_same_however_it_was_saved(fixtures, write, way, extension):
    text = (fixtures / f"model-v1.{extension}").read_text("utf-8")
    assert SAVED[way](text) not in (text, text.encode())
    assert qrgap.load_model(write("drug.txt", SAVED[way](text))) == MODEL


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("expiry_rate = 0,5", "decimal point"),
        ("expiry_rate = .5", "Put a 0 before"),
        ("expiry_rate = 1/12", "no unit or formula"),
        ("capacity = 30 packs", "no unit or formula"),
        ("allow_empty = True", "lower case"),
        ("name = “Heparin”", "straight quotes"),
        ("demand_rate = 3", "each key once"),
        ("lambda = 3", "given twice"),
        ('capacity = "10³"', "plain number"),
        ('capacity = "1,500"', "Write one of those"),
    ],
)
def test_a_line_that_could_be_misread_is_refused_with_its_remedy(cli, write, line, remedy):
    assert remedy in cli.refusal("solve", write("drug.toml", TOML + line))


def test_a_null_in_a_policy_is_a_missing_value(write):
    rule = {"kind": "qr", "q1": 1, "q2": 2, "r1": 3}
    assert qrgap.load_policy(write("a.json", rule | {"top_up": None})) == QRPolicy(1, 2, 3)
    with pytest.raises(qrgap.InputError, match="q2 is missing"):
        qrgap.load_policy(write("a.json", rule | {"q2": None}))


@pytest.mark.parametrize("part", ["a", ' "a" ', "'.'"])
def test_a_key_of_thousands_of_parts_is_refused_before_it_is_parsed(write, part):
    with pytest.raises(qrgap.InputError, match="nested too deeply"):
        qrgap.load_model(write("a.toml", ".".join([part] * 2000) + " = 1"))


@pytest.mark.parametrize(("name", "limit"), [("model", 1), ("policy", 16)])
def test_a_100_mb_file_is_refused_without_being_read(folder, name, limit):
    with (folder / "big.toml").open("wb") as file:
        file.write(TOML.encode())
        file.truncate(100 * 2**20)
    reader = qrgap.load_model if name == "model" else qrgap.load_policy
    tracemalloc.start()
    try:
        with pytest.raises(qrgap.InputError, match=rf"big\.toml: .* limit of {limit} MB"):
            reader("big.toml")
        assert tracemalloc.get_traced_memory()[1] < (limit + 1) * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[1, 2]",
        b"PK\x03\x04\x14\x00\x00\x00",
        "a = " + "[" * 10**5,
        '{"a":' * 10**5,
        "capacity = " + "9" * 10**5,
        "demand_rate = 1e-99999999999999999999",
        '{"format": "qrgap.result", "optimal": 1}',
    ],
    ids=range(8),
)
@pytest.mark.parametrize("name", ["model", "policy"])
def test_a_file_that_is_something_else_gets_one_short_line(write, name, text):
    with pytest.raises(qrgap.InputError, match=r"\Awrong\.toml: [^\n]{10,500}\Z"):
        load(name, write("wrong.toml", text))


# Cases on which other solvers go wrong. Each changes λ = 2, μ = α = h = 1 and K = 10.
@pytest.mark.parametrize(
    ("flags", "rule", "cost"),
    [
        (["--disruption-rate=0"], "4,1,0", 2.5),
        (["--disruption-rate=1e-12", "--recovery-rate=1000"], "5,5,30", 33),
        (["--primary-fixed-cost=10"], "optimal", 41 / 6),
    ],
    ids=["a pure cycle", "a very rare disruption", "tied suppliers"],
)
def test_a_hard_case_keeps_its_cost_through_files(cli, write, flags, rule, cost):
    solve = "solve", write("drug.toml", TOML), *flags
    write("result.json", cli.text(*solve, f"--policy={rule}", "--save-policy=p.toml", "--json"))
    model = qrgap.load_model("result.json")
    assert qrgap.evaluate(model, qrgap.load_policy("p.toml")).cost == close(cost)
    assert cli.json(*solve, "--policy=p.toml")["policies"][0]["cost"] == close(cost)


@each_extension
def test_odd_phase_names_survive_a_model_and_a_policy_file(cli, fixtures, extension):
    path, plan = fixtures / "odd-names.toml", f"plan.{extension}"
    text = cli.text("solve", path, "--save-policy", plan)
    assert 'stock: "ok" & <normal>' in text
    assert "pénurie 50%" in text
    assert cli.json("solve", path, "--policy", plan)["policies"][0]["cost"] == close(101 / 22)


fuzzed = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=3000 if FULL else 60,
    suppress_health_check=list(HealthCheck),
)
WORDS = st.sampled_from(
    [
        *("name", "rates", "phases", "model", "kind", "rules", "orders", "format", "version"),
        *("up", "qr", "table", "primary", "true", "none", "1,5", "1e400", "[{}]", "qrgap.result"),
    ]
) | st.text(max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.just(10**400) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


def places(value):
    """Yield (container, key) for everything in a document."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def opens_and_saves_or_is_refused(name, path):
    try:
        found = load(name, path)
    except qrgap.InputError as error:
        assert str(error).startswith(f"{path}: ")
        assert str(error).isprintable()
        return
    for again in ("again.toml", "again.json"):
        (qrgap.save_model if name == "model" else qrgap.save_policy)(found, again)
        assert load(name, again) == found


@pytest.mark.parametrize("name", STORED)
@fuzzed
@given(data=st.data())
def test_any_value_in_any_place_is_read_or_refused(write, name, data):
    document = copy.deepcopy(STORED[name].to_dict())
    spots = list(places(document))
    container, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    if data.draw(st.integers(0, 5)) == 0:
        del container[key]
    else:
        container[key] = data.draw(VALUES)
    opens_and_saves_or_is_refused(name, write("fuzz.json", document))


@pytest.mark.parametrize("name", STORED)
@fuzzed
@given(data=st.data())
def test_any_damage_to_the_bytes_is_read_or_refused(write, name, data):
    text = data.draw(st.sampled_from([json.dumps, tomli_w.dumps]))(STORED[name].to_dict()).encode()
    start = data.draw(st.integers(0, len(text)))
    end = start + data.draw(st.integers(0, 4) | st.just(len(text)))
    marks = st.sampled_from([b"1979-05-27", b"07:32:00", b"nan", b"-", b"e9", b'"', b"\\ud800"])
    damaged = text[:start] + data.draw(st.binary(max_size=3) | marks) + text[end:]
    opens_and_saves_or_is_refused(name, write("fuzz.toml", damaged))


# Version 2: further keys of a model and of a rule.

LATER = paper_model(
    primary_lead_time=0.5,
    lost_sale_cost=0,
    fill_rate_target=0.95,
    pack_size=2,
    demand_sizes={1: 0.6, 3: 0.4},
)


@each_extension
def test_files_of_version_2_read_and_are_written_as_ever(fixtures, folder, extension):
    rule = qrgap.QRPolicy(5, 8, -1, r2=-3)
    for name, value, save, load in [
        ("model", LATER, qrgap.save_model, qrgap.load_model),
        ("policy-qr", rule, qrgap.save_policy, qrgap.load_policy),
    ]:
        kept, new = fixtures / f"{name}-v2.{extension}", folder / f"a.{extension}"
        assert load(kept) == value
        save(value, new)
        assert new.read_text("utf-8") == kept.read_text("utf-8")


@each_extension
def test_keys_at_their_defaults_leave_a_file_at_version_1(fixtures, folder, extension):
    kept, new = fixtures / f"model-v1.{extension}", folder / f"a.{extension}"
    model = qrgap.load_model(kept).replace(pack_size=1, demand_sizes={1: 1}, primary_lead_time=0)
    qrgap.save_model(model, new)
    assert new.read_text("utf-8") == kept.read_text("utf-8")


@pytest.mark.parametrize(("r1", "r2", "version"), [(0, 0, 1), (-1, 0, 2), (0, 1, 2), (0, -1, 2)])
def test_a_rule_has_version_2_only_if_it_needs_it(folder, r1, r2, version):
    qrgap.save_policy(qrgap.QRPolicy(3, 4, r1, r2=r2), "a.json")
    assert json.loads((folder / "a.json").read_text())["version"] == version


# Policies that are functions, or tables by state.

PAPER = paper_model()
BY_STATE = StatePolicy(
    {"stock": [0, 0, 1], "phase": ["available", "unavailable", "available"]},
    {"primary": [2, 0, 4], "secondary": [1, 3, 0]},
    ["demand", "demand", "recovery"],
)


def both_suppliers(s):
    empty = s.stock == 0
    return {
        "primary": 2 * (empty & s.available) + 4 * (s.recovered & (s.stock == 1)),
        "secondary": empty * (3 - 2 * s.available),
    }


def test_the_stored_table_by_state_loads_and_is_what_is_written_today(fixtures, tmp_path):
    stored = fixtures / "policy-states-v2.toml"
    assert qrgap.load_policy(stored) == BY_STATE
    qrgap.save_policy(BY_STATE, path := tmp_path / "a.toml")
    assert tomllib.loads(path.read_text()) == tomllib.loads(stored.read_text())


@each_extension
def test_a_function_is_saved_as_its_table(tmp_path, extension):
    qrgap.save_policy(FunctionPolicy(both_suppliers), path := tmp_path / f"a.{extension}", PAPER)
    assert sorted(map(str, qrgap.load_policy(path))) == sorted(map(str, BY_STATE))


@pytest.mark.parametrize(
    "policy", [FunctionPolicy(lambda s: {"secondary": 3 * (s.stock == 0)}), "best-qr", qrgap.solve]
)
def test_a_function_or_a_name_needs_the_model_and_may_stay_at_version_1(tmp_path, policy):
    with pytest.raises(qrgap.InputError, match=r"save_policy\(policy, path, model\)"):
        qrgap.save_policy(policy, path := tmp_path / "a.json")
    assert not path.exists()
    qrgap.save_policy(policy, path, PAPER)
    assert json.loads(path.read_text())["version"] == 1
    cost = qrgap.evaluate(PAPER, qrgap.load_policy(path)).cost
    assert cost == pytest.approx(qrgap.evaluate(PAPER, policy).cost)


@each_extension
def test_names_stay_as_they_are(tmp_path, extension):
    odd = StatePolicy({"Kind": [1], "a.b c": [-2], "phase": [3]}, {"Kind": [4], "é": [0]}, ["007"])
    qrgap.save_policy(odd, path := tmp_path / f"a.{extension}")
    assert qrgap.load_policy(path) == odd


@pytest.mark.parametrize("version", [1, 2])
def test_a_table_by_state_loads_from_a_result(write, version):
    result = {
        "format": "qrgap.result",
        "version": version,
        "optimal": {"policy": BY_STATE.to_dict()},
    }
    assert qrgap.load_policy(write("result.json", result)) == BY_STATE


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"actions": {"primary": [2, True, 4]}}, "row 2 is .*whole number"),
        ({"actions": {"primary": [2, 0, 4.5]}}, "row 3 is 4.5"),
        ({"actions": {"primary": [2, 0]}}, "differ in length"),
        ({"actions": [1]}, "a table of lists"),
        ({"events": "demand"}, "Give a list"),
        ({"events": ["demand", None, "demand"]}, "Give a name"),
        ({"event": []}, "unknown key"),
    ],
)
def test_a_bad_table_is_refused(write, change, words):
    with pytest.raises(qrgap.InputError, match=rf"a\.json: .*{words}"):
        qrgap.load_policy(write("a.json", BY_STATE.to_dict() | change))


def test_no_file_is_written_that_is_too_large_to_load(tmp_path, monkeypatch):
    monkeypatch.setattr(policies, "MAX_BYTES", 900)
    long = StatePolicy({"stock": range(100)}, {"buy": [1] * 100})
    with pytest.raises(qrgap.InputError, match=r"as \.json"):
        qrgap.save_policy(long, tmp_path / "a.toml")
    qrgap.save_policy(long, tmp_path / "a.json")
    assert qrgap.load_policy(tmp_path / "a.json") == long
