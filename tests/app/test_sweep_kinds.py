"""One sweep, with all its outputs, over every kind of system: by a builder, by keys, as a list."""

import functools
from pathlib import Path

import pandas as pd
import pytest

import qrgap
from qrgap.ctmc.systems.kinds import KEYED_KINDS, MODEL_KIND, record_of
from qrgap.io.writing.latex_text import escaped
from qrgap.sweeps import scheduling
from support.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KEYED = [kind for kind, system in KINDS.items() if record_of(system).keys is not None]
HOLDING_COSTS = [2, 3]
QUICK = {"best_qr": False, "jobs": 1}


def builder(kind):
    """Return a function that gives the system of this kind at another holding cost."""
    system = KINDS[kind]

    def by_key(h=1, label="plain"):
        return system.replace(holding_cost=h)

    def by_function(h=1, label="plain"):
        return system.replace(cost_rate=lambda s: h * s.stock)

    return by_key if kind in KEYED else by_function


@functools.cache
def swept(kind):
    return qrgap.sweep(builder(kind), {"h": HOLDING_COSTS}, jobs=1)


@functools.cache
def compared(kind):
    """Return the result of the last row, as it is found without a sweep."""
    return qrgap.compare(builder(kind)(h=HOLDING_COSTS[-1]))


def has_text(artist):
    return hasattr(artist, "get_text")


def stop_after_one_row(done, _):
    if done:
        raise KeyboardInterrupt


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_has_its_parameters_and_what_compare_finds(kind):
    rows, result = swept(kind), compared(kind)
    assert rows[["h", "label"]].values.tolist() == [[h, "plain"] for h in HOLDING_COSTS]
    assert rows.optimal_cost[0] < rows.optimal_cost[1] == pytest.approx(result.optimal.cost)
    row = rows.iloc[-1]
    assert row.optimal_policy == result.optimal.describe()
    gaps = {"best_qr": result.best_qr, "sharing_rule": result.rule, "alone": result.alone}
    gaps["no_top_up"] = result.best_qr_no_top_up
    expected = {f"{prefix}_gap": gap.gap for prefix, gap in gaps.items() if gap is not None}
    assert row.filter(regex="_gap$").to_dict() == pytest.approx(expected)
    if result.best_qr is not None:
        numbers = [row.get(f"best_{key}", 0) for key in ("q1", "q2", "r1", "r2")]
        assert qrgap.QRPolicy(*numbers[:3], r2=numbers[3]) == result.best_qr.policy
    if result.rule is not None:
        assert row.sharing_rule_policy == result.rule.policy.describe()


@pytest.mark.parametrize("kind", KINDS)
def test_every_output_says_what_solve_says_is_assumed_and_within_which_ranges(kind, cli):
    said = " ".join(str(compared(kind)).split())
    ranges = swept(kind).iloc[-1].get("proved_within")
    assert (ranges is not None) == ("within these ranges" in said)
    assert ranges is None or f"within these ranges: {ranges}." in said
    qrgap.save_sweep(swept(kind), "rows.csv")
    cli.text("show", "rows.csv", "--output=rows.tex")
    cli.text("summarize", "rows.csv", "--output=summary.tex")
    drawn = qrgap.plot_sweep("rows.csv")
    tables = [Path(name).read_text("utf-8") for name in ("rows.tex", "summary.tex")]
    figure = " ".join(" ".join(each.get_text() for each in drawn.findobj(has_text)).split())
    for text in (*tables, figure):
        assert ("gaps hold within" in text) == (ranges is not None)
    for sentence in record_of(compared(kind).model).assumptions:
        assert sentence in figure and all(escaped(sentence) in text for text in tables)


@pytest.mark.parametrize("extension", ["csv", "xlsx"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_sweep_reads_back_with_its_grid(kind, extension, folder):
    qrgap.save_sweep(swept(kind), f"rows.{extension}")
    saved = qrgap.load_sweep(f"rows.{extension}")
    pd.testing.assert_frame_equal(saved, swept(kind), check_exact=True)
    assert (saved.attrs["varied"], saved.attrs.get("caveat")) == (
        ["h"],
        swept(kind).attrs.get("caveat"),
    )
    summary = qrgap.summarize(saved, value="optimal_cost")
    assert summary.level.tolist() == HOLDING_COSTS
    assert summary["mean"].tolist() == saved.optimal_cost.tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_a_builders_sweep_resumes_unless_it_has_changed(kind, folder):
    vary, seen = {"h": HOLDING_COSTS}, []
    with pytest.raises(KeyboardInterrupt):
        qrgap.sweep(builder(kind), vary, output="a.csv", progress=stop_after_one_row, **QUICK)
    options = {"output": "a.csv", "resume": True, **QUICK}
    other = next(name for name in KINDS if name != kind)
    with pytest.raises(qrgap.InputError, match="its builder changed"):
        qrgap.sweep(builder(other), vary, **options)
    with pytest.raises(qrgap.InputError, match="its grid changed"):
        qrgap.sweep(builder(kind), {"h": HOLDING_COSTS[::-1]}, **options)
    rows = qrgap.sweep(builder(kind), vary, progress=lambda done, _: seen.append(done), **options)
    assert (seen, rows.optimal_cost.tolist()) == ([2], swept(kind).optimal_cost.tolist())


@pytest.mark.parametrize("kind", KEYED)
def test_keys_give_the_builders_rows_and_resume_and_sweep_again(kind, folder):
    model, vary, seen = KINDS[kind], {"holding_cost": HOLDING_COSTS}, []
    with pytest.raises(KeyboardInterrupt):
        qrgap.sweep(model, vary, output="a.csv", progress=stop_after_one_row, **QUICK)
    options = {"output": "a.csv", "resume": True, **QUICK}
    with pytest.raises(qrgap.InputError, match="base model changed"):
        qrgap.sweep(model.replace(secondary_fixed_cost=9), vary, **options)
    rows = qrgap.sweep(model, vary, progress=lambda done, _: seen.append(done), **options)
    assert seen == [2]
    # Each row is a whole model, so the output needs no base.
    again = qrgap.sweep("a.csv", **QUICK)
    listed = qrgap.sweep([model.replace(holding_cost=h) for h in HOLDING_COSTS], **QUICK)
    for found in (rows, again, listed):
        assert found.holding_cost.tolist() == HOLDING_COSTS
        assert found.optimal_cost.tolist() == pytest.approx(swept(kind).optimal_cost.tolist())


def test_workers_solve_a_list_of_every_kind(monkeypatch):
    monkeypatch.setattr(scheduling, "_here", lambda *_, **__: ())
    systems = [builder(kind)(h=HOLDING_COSTS[-1]) for kind in KINDS]
    rows = qrgap.sweep(systems, best_qr=False, jobs=2)
    assert rows.optimal_cost.tolist() == pytest.approx(
        [compared(kind).optimal.cost for kind in KINDS]
    )
    assert rows.system.is_unique
    assert rows.proved_within.notna().tolist() == ["proved_within" in swept(k) for k in KINDS]


@pytest.mark.parametrize("kind", [kind for kind in KEYED_KINDS if kind.is_opt_in])
def test_an_old_tables_column_with_a_new_kinds_key_is_read_only_if_the_base_has_it(kind, folder):
    keys = {key: value for key, value in kind.example.items() if key in MODEL_KIND.keys}
    marked = {kind.marker: 2 * kind.example[kind.marker]}
    pd.DataFrame([keys | marked]).to_csv("old.csv", index=False)
    with pytest.warns(UserWarning, match=f"since the base has no {kind.marker}"):
        qrgap.sweep("old.csv", output="passed.csv", **QUICK)
    qrgap.sweep("old.csv", base=kind.example, output="read.csv", **QUICK)
    systems = qrgap.Model(**keys), kind.system_class(**keys | marked)
    costs = [qrgap.solve(system).cost for system in systems]
    assert costs[0] != pytest.approx(costs[1])
    # Each output keeps its meaning when it is swept again, with no base.
    for name, cost in zip(("passed.csv", "read.csv"), costs, strict=True):
        assert qrgap.load_sweep(name).optimal_cost[0] == pytest.approx(cost)
        assert qrgap.sweep(name, **QUICK).optimal_cost[0] == pytest.approx(cost)
