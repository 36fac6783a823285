"""The plots show the right numbers, and users' names as text."""

import dataclasses
import itertools
import math
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qrgap
from qrgap.cli.solve import PLOT_KINDS
from qrgap.ctmc.systems.kinds import record_of
from qrgap.plots.canvas import image, plain, save_figure
from qrgap.plots.kinds import PLOTS
from qrgap.plots.subjects import thinned
from support import EDGE_CASES, FULL, close, exact, paper_model
from support.figures import texts
from support.kinds import KINDS
from support.solved import SYSTEMS, compared, solved
from support.systems import paper_system, two_levels

pytestmark = pytest.mark.filterwarnings("error")
RULE = qrgap.QRPolicy(3, 2, 3)
HARD = ["optimum 0", "everything free", "capacity 1, empty", "transient phase"]
MINE = qrgap.FunctionPolicy(two_levels, {"level": 20, "q2": 25})
each_kind = pytest.mark.parametrize("kind", SYSTEMS)


@pytest.fixture(scope="module")
def tight():
    return qrgap.compare(paper_system(30), [MINE])


def words(figure):
    """Return the texts as a reader sees them."""
    root = ElementTree.fromstring(image(figure, ".svg"))
    return ["".join(text.itertext()) for text in root.iterfind(".//{*}text")]


@each_kind
def test_the_causes_add_up_to_each_gap(kind):
    result = compared(kind)
    for axes, policy in zip(qrgap.plot_gap(result).axes, result.policies, strict=True):
        assert sum(bar.get_width() for bar in axes.patches) == close(100 * (policy.gap or 0), 1e-6)


@each_kind
def test_a_curve_sums_the_distribution_over_the_other_variables(kind):
    found = solved(kind)
    frame = found.other.distribution.to_frame("share")
    for variable in found.other.distribution.variables:
        left, right = qrgap.plot_distribution(compared(kind), variable).axes
        shares = frame.groupby(variable).share.sum()
        names = found.record.phase_names if variable == "phase" else None
        drawn = {names[int(x)] if names else x: y for x, y in left.lines[1].get_xydata() if y > 0}
        assert drawn == pytest.approx(shares[shares > 0].to_dict())
        assert right.lines[1].get_ydata()[-1] == close(1)


@each_kind
def test_the_last_bounds_are_those_of_the_result(kind):
    optimal = solved(kind).optimal
    upper, lower = (line.get_ydata()[-1] for line in qrgap.plot_bounds(optimal).axes[0].lines)
    assert (lower, upper) == (optimal.lower_bound, optimal.upper_bound)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if record_of(KINDS[kind]).qr_terms])
def test_a_cost_curve_holds_the_cost_of_each_changed_rule(kind):
    system, panels = KINDS[kind], qrgap.plot_costs(compared(kind), RULE).axes
    names = ("q1", "q2", "r1", "r2") if record_of(system).can_run_out else ("q1", "q2", "r1")
    for axes, name in zip(panels, names if system.has_secondary else ("q1", "r1"), strict=True):
        value, cost = axes.lines[0].get_xydata()[-1]
        changed = dataclasses.replace(RULE, **{name: int(value)})
        assert changed != RULE
        assert cost == close(qrgap.evaluate(system, changed).cost)


def test_a_mixtures_caveat_gives_the_most_that_mixing_adds_to_an_excess_cost():
    result = compared("target")
    (most,) = re.findall(r"At most (\S+) of", qrgap.plot_gap(result, captions=False).caption)
    assert 1 <= float(most) / (result.optimal.mixture[0].cost - result.optimal.cost) < 1.01


@pytest.mark.parametrize("plot", PLOTS.values())
def test_the_ranges_are_in_the_figure_or_else_in_its_caption(tight, plot):
    ranges = "within these ranges: stock 0 to 30, up 0 to 1"
    shown, bare = plot(tight), plot(tight, captions=False)
    assert ranges in texts(shown) and ranges in bare.caption
    assert "reaches the end of a range (stock = 30)" in bare.caption
    assert ranges not in texts(bare) and not bare.get_suptitle()


def test_the_command_prints_what_it_leaves_to_the_caption(cli, folder):
    run = cli("solve", *cli.flags(name="Heparin"), "--plot=a.svg", "--no-captions")
    assert "For the caption: Heparin. When each policy orders, and up to what." in run.err
    assert "Heparin" not in (folder / "a.svg").read_text("utf-8")


def test_only_a_proved_search_is_called_best(tight):
    ranges = {"level": range(5, 9), "q2": range(5, 9)}
    cut = qrgap.best_in_class(tight.model, two_levels, ranges, time_limit=0)
    for text in (str(cut), cut._repr_html_(), texts(qrgap.plot_policy(cut))):
        assert "not proved" in text
        assert "best" not in text.lower()
    whole = qrgap.best_in_class(tight.model, two_levels, ranges, time_limit=None)
    assert str(whole).startswith("The best policy of its class, two_levels(level=8, q2=8)")


def test_costs_have_a_hole_where_the_policy_is_illegal(tight):
    q2, cost = qrgap.plot_costs(tight).axes[1].lines[0].get_data()
    assert np.isnan(cost).tolist() == [each > 30 for each in q2]


@pytest.mark.parametrize("allow_empty", [False, True])
def test_the_distribution_is_the_exact_one(allow_empty):
    model = paper_model(allow_empty=allow_empty)
    left, right = qrgap.plot_distribution(qrgap.compare(model, [RULE], best_qr=False)).axes
    truth = exact(model, RULE).distribution
    drawn = {stock: p for stock, p in left.lines[1].get_xydata() if not math.isnan(p)}
    assert drawn == {x: close(sum(p for s, p in truth.items() if s[0] == x)) for x in range(1, 7)}
    for stock, below in right.lines[1].get_xydata():
        assert below == close(sum(p for state, p in truth.items() if state[0] <= stock))


def test_thinning_keeps_a_spike_among_a_million_levels():
    values = np.linspace(1, 2, 1_000_003)
    values[[123_457, 900_001]] = 9, 0
    kept = thinned(values)
    assert len(kept) < 2_500
    assert {0, 123_456, 123_457, 123_458, 900_001, 1_000_002} <= set(kept.tolist())


def test_the_bounds_close_on_the_exact_cost():
    optimal = qrgap.solve(paper_model(), method="value-iteration")
    cost = exact(optimal.model, optimal.policy).cost
    left, right = qrgap.plot_bounds(optimal).axes
    upper, lower = (line.get_ydata() for line in left.lines)
    assert len(upper) == optimal.iterations
    assert lower.max() <= cost <= upper.min()
    assert right.lines[0].get_ydata()[-1] <= 1e-9 < right.lines[0].get_ydata()[0]


def test_a_gap_of_0_is_said_and_an_undefined_one_is_shown_as_a_cost():
    assert any("is optimal" in text for text in words(qrgap.plot_gap(paper_model())))
    (axes,) = qrgap.plot_gap(paper_model(**EDGE_CASES["optimum 0"])).axes
    assert axes.get_xlabel() == "Excess cost per unit of time"
    assert [bar.get_width() for bar in axes.patches] == [close(1)]


def test_costs_around_a_rule_are_exact_and_stay_within_the_capacity():
    model = paper_model(capacity=7)
    panels = qrgap.plot_costs(qrgap.solve(model), RULE).axes
    spans = {"q1": range(1, 5), "q2": range(1, 8), "r1": range(5)}
    for axes, (name, span) in zip(panels, spans.items(), strict=True):
        rules = {value: qrgap.QRPolicy(**vars(RULE) | {name: value}) for value in span}
        expected = {value: close(exact(model, rule).cost) for value, rule in rules.items()}
        assert dict(axes.lines[0].get_xydata()) == expected


@pytest.mark.parametrize("name", EDGE_CASES if FULL else HARD)
def test_every_plot_takes_an_edge_case_without_a_warning(name):
    found = qrgap.compare(paper_model(**EDGE_CASES[name]))
    for figure in (*(plot(found) for plot in PLOTS.values()), qrgap.plot_graph(found.model)):
        assert isinstance(figure, Figure)
        assert not {"nan", "inf"} & set(words(figure))


def test_names_stay_text():
    up, down, name = r"$\up$", "<b>\\$", r"$5 ^ or $6_\x"
    phases = [
        {"name": up, "available": True, "rates": {down: 1}},
        {"name": down, "available": False, "rates": {up: 1}},
    ]
    model = paper_model(phases=phases, name=name)
    found = qrgap.compare(model, {"_$mine$": RULE}, best_qr=False)
    for figure in (qrgap.plot_policy(found), qrgap.plot_gap(found), qrgap.plot_graph(model)):
        text = "|".join(words(figure))
        assert all(each in text for each in (up, down, name))
    assert "_$mine$ (3, 2, 3)" in "|".join(words(qrgap.plot_distribution(found)))
    assert plain("a\x1b" + "b" * 99 + "c", 10) == "a\\x1bb…bbc"


@pytest.mark.parametrize("name", ["HYDROMORPHONE HCL 2 MG/ML AMPOULE " * 3, "W" * 70, "n" * 99])
def test_a_long_name_stays_within_the_figure(name):
    figure = qrgap.plot_bounds(qrgap.solve(paper_model(name=name)))
    (title,) = figure.texts
    assert title.get_window_extent().width < figure.bbox.width


def test_a_rule_keeps_its_colour_in_the_plot_of_its_costs():
    result = qrgap.compare(paper_model(), [RULE])
    last = qrgap.plot_distribution(result).axes[0].lines[-1]
    assert qrgap.plot_costs(result).axes[0].lines[0].get_color() == last.get_color()


@pytest.mark.parametrize(
    ("picture", "model", "plot"),
    [
        ("policy", "warning", qrgap.plot_policy),
        ("gap", "warning", qrgap.plot_gap),
        ("stock-diagram", "large", qrgap.plot_graph),
    ],
)
def test_the_manuals_pictures_say_what_is_drawn_today(picture, model, plot, examples):
    root = ElementTree.parse(examples.parent / "docs" / f"{picture}.svg")
    kept = ["".join(text.itertext()) for text in root.iterfind(".//{*}text")]
    assert sorted(kept) == sorted(words(plot(qrgap.load_model(examples / f"{model}.toml"))))


def test_a_letter_that_the_font_lacks_gets_one_notice(tmp_path):
    figure = qrgap.plot_policy(paper_model(name="肝素"))
    assert "lacks some letters" in save_figure(figure, tmp_path / "a.png")
    assert save_figure(figure, tmp_path / "a.svg") == ""
    assert "肝素" in words(figure)


def test_a_figure_shows_in_a_notebook_without_pyplot(process):
    code = f"""
import sys, qrgap
figure = qrgap.plot_policy(qrgap.{paper_model()!r})
print(figure._repr_png_()[1:4], "matplotlib.pyplot" in sys.modules)
"""
    assert process(code=code).communicate(timeout=300)[0] == "b'PNG' False\n"


def test_solve_draws_the_kind_that_is_asked_for(cli, folder):
    assert tuple(PLOTS) == PLOT_KINDS
    for flags, title in (([], "When each policy"), (["--plot-kind=Costs"], "Cost around")):
        assert cli.json("solve", *cli.flags(), "--plot", "a.svg", *flags)["best_qr"]["gap"] == 0
        assert title in (folder / "a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot=a.jpg"], "End the name with .svg, .png or .pdf"),
        (["--plot-kind=gap"], "Add --plot FILE"),
        (["--no-captions"], "Add --plot FILE"),
        (["--plot=a.svg", "--plot-kind=costs", "--no-best-qr"], "needs a rule"),
        (["--plot=a.svg", *["--policy=1,2,3"] * 13], "at most 12"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused_before_any_result(cli, flags, message):
    assert message in cli.refusal("solve", *cli.flags(), *flags)


@pytest.fixture
def table():
    frame = pd.DataFrame(
        {
            "a": [2, 2, 1, 1, 3, 3],
            "$b$": [10, 5] * 3,
            "best_qr_gap": [0.1, 0.2, 0.3, None, None, 0.5],
            "best_qr_proved": pd.array([True, False, True, None, True, True], "boolean"),
            "error": ["", None, "", "bad", "", ""],
        },
        index=[9, 8, 7, 6, 5, 5],
    )
    frame.attrs["varied"] = ["a", "$b$"]
    return frame


def marks(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def test_two_varied_keys_make_a_heat_map_with_doubtful_rows_marked(table):
    figure = qrgap.plot_sweep(table)
    axes = figure.axes[0]
    cells = axes.images[0].get_array().filled(-1).tolist()
    assert cells == [[-1, 20, 50], [30, 10, -1]]
    assert marks(axes) == {
        "search not proved": [[1.3, 0.3]],
        "failed": [[0, 0]],
        "no gap defined": [[2, 1]],
    }
    assert {"$b$", "Gap (%)", "failed", "search not proved"} <= set(words(figure))


def test_one_key_makes_a_curve_for_each_value_of_the_other(table):
    drawn = marks(qrgap.plot_sweep(table, x="a").axes[0])
    assert drawn[r"\$b\$ = 5"][1:] == [[2, 20], [3, 50]]
    assert drawn["search not proved"] == [[2, 20]]
    assert [x for x, _ in drawn["failed"]] == [1]


def test_a_third_key_makes_panels_and_no_key_makes_a_point_per_row(table):
    both = pd.concat([table.assign(c="x"), table.assign(c="y")])
    both.attrs["varied"] = ["a", "$b$", "c"]
    assert [axes.get_title() for axes in qrgap.plot_sweep(both).axes[:2]] == ["c = x", "c = y"]
    table.attrs.clear()
    assert "insulin" in words(qrgap.plot_sweep(table.assign(name=["insulin", *"bcde", None])))


@pytest.mark.parametrize("gap", [0.0, 1e-12, None])
def test_a_sweep_without_a_gap_keeps_a_plain_scale(table, gap):
    flat = table.assign(best_qr_gap=gap)
    assert qrgap.plot_sweep(flat).axes[0].images[0].get_clim() == (0, 1)
    assert qrgap.plot_sweep(flat, x="a").axes[0].get_ylim() == (0, 1.12)


def test_plot_refusals(table):
    twice = pd.concat([table, table])
    for call, message in (
        (lambda: qrgap.plot_sweep(table, x="erorr"), 'Did you mean "error"'),
        (lambda: qrgap.plot_sweep(twice, "a", "$b$"), "Several rows"),
        (lambda: qrgap.plot_sweep(table.iloc[:0]), "no sweep"),
        (lambda: qrgap.plot_sweep(table.drop(columns="best_qr_gap")), "no gap to show"),
        (lambda: qrgap.plot_policy(RULE), "Give a model"),
        (lambda: qrgap.plot_costs(qrgap.solve(paper_model())), "no rule"),
    ):
        with pytest.raises(qrgap.InputError, match=message):
            call()


@pytest.mark.parametrize(("count", "name"), [(200, ""), (30, ""), (20, "Drug {}"), (5000, "")])
def test_upright_labels_of_a_tables_rows_do_not_collide(count, name):
    table = pd.DataFrame({"drug": map(name.format, range(count)), "best_qr_gap": 0.1})
    figure = qrgap.plot_sweep(table)
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels if not label.get_rotation()]
    assert len(labels) >= 10
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("best_r1", [140, 3, 0]),
        ("optimal_cost", [2e-9, 1e-9, 3e-9]),
        ("price_gap", [-2.5, 0.25, 1]),
    ],
)
def test_a_column_that_is_no_gap_is_drawn_in_its_own_unit(name, cells):
    frame = pd.DataFrame({"a": [1, 2, 3], "b": 1, name: cells, "best_qr_gap": 0.5})
    (axes,) = qrgap.plot_sweep(frame, "a", value=name).axes
    label = {"best_r1": "$R_1$ of the best rule searched", "optimal_cost": "Optimal cost"}
    assert (list(axes.lines[0].get_ydata()), axes.get_ylabel()) == (cells, label.get(name, name))
    assert axes.get_ylim() == pytest.approx((1.12 * min(0, *cells), 1.12 * max(cells)), abs=0)
    axes, bar = qrgap.plot_sweep(frame, "a", "b", value=name).axes
    assert [float(text.get_text()) for text in axes.texts] == cells
    assert bar.get_ylabel() == label.get(name, name)


def test_a_policys_gap_is_in_percent_and_comes_before_a_users_column():
    frame = pd.DataFrame({"price_gap": [7], "ours_gap": 0.25, "ours_gap_high": 0.5})
    frame["ours_excess_cost"] = 3
    for value, expected in ((None, 25), ("ours_gap_high", 50)):
        (axes,) = qrgap.plot_sweep(frame, value=value).axes
        assert (list(axes.lines[0].get_ydata()), axes.get_ylabel()) == ([expected], "Gap (%)")


def test_any_column_of_an_unproved_rule_is_marked(table):
    drawn = marks(qrgap.plot_sweep(table.assign(best_r1=7), "a", value="best_r1").axes[0])
    assert drawn["search not proved"] == [[2, 7]]


def test_a_gap_that_its_bounds_do_not_fix_is_marked():
    frame = pd.DataFrame({"a": [1, 2, 3], "naive_gap": [0, 0.25, 0.5]})
    frame = frame.assign(naive_gap_low=[0, 0.2, 0.5], naive_gap_high=[2e-9, 0.3, 0.5 + 1e-9])
    assert marks(qrgap.plot_sweep(frame, "a").axes[0])["bounds are wide"] == [[2, 25]]


@pytest.mark.parametrize("cells", ["insulin", pd.Timestamp("2021-03-04"), math.inf])
def test_a_column_without_numbers_is_refused(table, cells):
    with pytest.raises(qrgap.InputError, match="Give a column of finite numbers"):
        qrgap.plot_sweep(table.assign(c=cells), value="c")


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["0071", "071"], ["0071", "071"]),
        (pd.to_datetime(["2021-03-04", "2022-01-01"]), ["2021-03-04", "2022-01-01"]),
        ([1.0000001, 1.0000002], ["1.0000001", "1.0000002"]),
        (
            [f"Heparin sodium {dose} units per mL" for dose in (10, 50)],
            ["Heparin sodiu…per mL #1", "Heparin sodiu…per mL #2"],
        ),
    ],
)
def test_codes_dates_and_near_twins_each_keep_a_curve_and_a_true_label(cells, labels):
    frame = pd.DataFrame({"a": 1, "b": cells, "best_qr_gap": [0.25, 0.5]})
    frame.attrs["varied"] = ["a", "b"]
    drawn = marks(qrgap.plot_sweep(frame, "a").axes[0])
    assert list(drawn.values()) == [[[1, 25]], [[1, 50]]]
    assert list(drawn) == [f"b = {label}" for label in labels]


def test_a_table_that_lost_its_attrs_does_not_claim_an_unrestricted_search(table):
    assert qrgap.plot_sweep(table).get_suptitle().endswith(" rule searched")


@pytest.mark.parametrize("width", ["8.4cm", "12cm"])
def test_two_policies_with_many_causes_fit_a_page_and_lose_no_cost(width):
    keys = {"demand_rate": 48, "disruption_rate": 1, "recovery_rate": 8, "holding_cost": 1}
    model = qrgap.Model(**keys, secondary_fixed_cost=20, primary_lead_time=0.02)
    rules = [qrgap.QRPolicy(2, 14, 7), qrgap.QRPolicy(3, 12, 6)]
    result = qrgap.compare(model, rules, best_qr=False)
    figure = qrgap.plot_gap(result, width=width)
    assert figure.get_figheight() < 7  # The article class has 7.6 inches, for the caption too.
    totals = [sum(bar.get_width() for bar in axes.patches) for axes in figure.axes]
    assert totals == pytest.approx([100 * each.gap for each in result.policies])
