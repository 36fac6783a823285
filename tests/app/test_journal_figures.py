"""Figures fit a journal's column or the caller's axes, and a saved sweep is drawn unsolved."""

import io
import itertools
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import qrgap
from qrgap.plots.kinds import PLOTS
from qrgap.sweeps import solving
from support import paper_model

pytestmark = pytest.mark.filterwarnings("error")
RELEASED = Path(__file__).parents[1] / "released" / "files"
FACTORS = {
    "disruption_rate": [1, 9, 27],
    "secondary_fixed_cost": [100, 1000, 10000],
    "demand_rate": [144, 720, 3600],
    "recovery_rate": [12, 24, 36],
    "primary_fixed_cost": [1, 5, 20],
}


@pytest.fixture(scope="module")
def result():
    model = paper_model(name="Heparin")
    return qrgap.compare(model, {"a long name for our own rule": qrgap.QRPolicy(3, 2, 3)})


@pytest.fixture
def factorial():
    table = pd.DataFrame(itertools.product(*FACTORS.values()), columns=list(FACTORS))
    table["best_qr_gap"] = table.index / 100
    table.attrs["varied"] = list(FACTORS)
    return table


def is_within_its_edges(figure):
    figure.draw_without_rendering()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    return min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01


@pytest.mark.parametrize("kind", PLOTS)
def test_a_results_plot_fits_a_column(result, kind):
    figure = PLOTS[kind](result, width="8.4cm")
    assert figure.get_figwidth() == pytest.approx(8.4 / 2.54)
    assert is_within_its_edges(figure) and not figure.get_suptitle()


@pytest.mark.parametrize("kind", PLOTS)
def test_a_results_plot_keeps_to_the_callers_axes(result, kind):
    figure = Figure()
    ax, other = figure.subplots(1, 2)
    place, before = ax.get_position().padded(1e-9), other.get_position().bounds
    assert PLOTS[kind](result, ax=ax) is figure
    assert other.get_position().bounds == before and not other.has_data()
    assert not figure.get_suptitle() and not figure.legends
    for axes in set(figure.axes) - {other}:
        assert all(place.contains(*corner) for corner in axes.get_position().corners())
    assert ax.has_data() or ax.texts


def test_a_caveat_stays_when_the_title_goes(factorial):
    factorial.attrs["caveat"] = "Beware."
    table, ax = factorial[::27], Figure().subplots()
    table = table.assign(secondary_fixed_cost=1)
    assert qrgap.plot_sweep(table, "mu", width=3.3).get_suptitle() == "Beware."
    qrgap.plot_sweep(table, "mu", ax=ax)
    assert ax.get_legend().get_title().get_text() == "Beware."
    assert ax.get_xlabel() == r"Disruption rate $\mu$"
    bare = qrgap.plot_sweep(table, "mu", captions=False)
    assert bare.caption.endswith("Beware.") and not bare.get_suptitle()


def test_show_prints_what_it_leaves_to_the_caption(cli):
    assert (
        "For the caption: "
        in cli("show", RELEASED / "sweep.csv", "--plot=a.svg", "--no-captions").err
    )


def test_sweep_and_store_print_what_they_leave_to_the_caption(cli, write):
    drugs = write("drugs.csv", "lambda,mu,alpha,h,K\n2,1,12,1,10\n3,1,12,1,10\n")
    sweep = "sweep", *cli.flags(), "--vary=mu=1,2"
    for command in (sweep, ("store", drugs, "--room=3", "--horizon=20")):
        assert "For the caption: " in cli(*command, "--plot=a.svg", "--no-captions").err
        assert "Add --plot FILE" in cli.refusal(*command, "--no-captions")


def test_five_factors_fit_a_column_with_each_value_in_its_own_cell(factorial):
    figure = qrgap.plot_sweep(factorial, width=3.3)
    assert is_within_its_edges(figure) and figure.get_figheight() < 9
    *panels, _ = figure.axes
    assert [axes.get_title() for axes in panels[:3]] == [
        rf"$\lambda$ = {rate}" for rate in ("144", "720", "3,600")
    ]
    assert panels[17].texts[0].get_text() == "$\\alpha$ = 24\n$K_1$ = 20"
    rows = factorial.query("demand_rate == 3600 and recovery_rate == 24 and primary_fixed_cost > 5")
    cells = rows.pivot(index="secondary_fixed_cost", columns="disruption_rate").best_qr_gap
    assert panels[17].images[0].get_array().data == pytest.approx(100 * cells.to_numpy())
    boxes = [text.get_window_extent() for axes in panels for text in axes.texts]
    assert len(boxes) == 243 + 9
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_curves_of_five_factors_get_panels(factorial):
    panels = qrgap.plot_sweep(factorial, "mu").axes
    assert [len(axes.lines) for axes in panels] == [3] * 27
    assert list(panels[-1].lines[-1].get_ydata()) == pytest.approx([80, 161, 242])


def test_a_small_gap_is_not_drawn_as_0(factorial):
    table = factorial[::27].assign(best_qr_gap=[0, 1e-9, *[0.5] * 7])
    texts = [text.get_text() for text in qrgap.plot_sweep(table).axes[0].texts]
    assert (texts[0], texts[3]) == ("0", "<.001")


@pytest.mark.parametrize("kind", [*PLOTS, "sweep", "graph"])
def test_computer_modern_lacks_no_letter(kind, factorial):
    """A missing letter is a warning, which this file takes as an error."""
    model = paper_model(name="α-2b ≤ 5% <a_b>", backorder_cost=1)  # Its ticks have minus signs.
    plots = PLOTS | {
        "sweep": lambda _: qrgap.plot_sweep(factorial[::27]),
        "graph": lambda _: qrgap.plot_graph(model, "optimal"),
    }
    with matplotlib.rc_context({"font.family": "cmr10"}):
        figure = plots[kind](model)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert any(text.get_fontfamily()[0] == "cmr10" for text in texts)
    # Computer Modern has other letters in the places of these.
    assert all(text.get_fontfamily()[0] != "cmr10" for text in texts if "<a_b>" in text.get_text())


def test_the_callers_own_savefig_writes_no_type_3_font(result):
    qrgap.plot_costs(result).savefig(file := io.BytesIO(), format="pdf")
    assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()


def test_a_saved_sweep_gives_the_same_figure_and_table_unsolved(cli, monkeypatch):
    grid = "--vary=mu=1,2", "--vary=K=5,10", "--vary=K1=1,2", "--width=240pt"
    cli.text("sweep", *cli.flags(), *grid, "--output=a.tex", "--plot=a.svg")
    cli.text("sweep", *cli.flags(), *grid[:3], "--output=a.xlsx")
    monkeypatch.delattr(solving, "compare")
    cli.text("show", "a.xlsx", "--output=b.tex", "--plot=b.svg", grid[3])
    for extension in ("tex", "svg"):
        assert Path(f"a.{extension}").read_bytes() == Path(f"b.{extension}").read_bytes()
    cli.text("show", RELEASED / "sweep.tsv", "--plot=c.svg", "--output=c.tex")
    assert all("Héparine" in Path(name).read_text("utf-8") for name in ("c.svg", "c.tex"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Nothing to write"),
        ("--no-captions --output=a.tex", "Add --plot FILE"),
        ("--x=mu --output=a.tex", "Add --plot FILE"),
        ("--plot=a.svg --x=drg", 'Did you mean "drug"'),
        ("--plot=a.svg --width=wide", "with its unit"),
    ],
)
def test_what_cannot_be_shown_is_refused(cli, arguments, message):
    assert message in cli.refusal("show", RELEASED / "sweep.csv", *arguments.split())


def test_a_place_that_is_none_is_refused(result):
    figure = Figure()
    for choices, message in (
        ({"ax": figure}, "one matplotlib Axes"),
        ({"ax": figure.subplots(), "width": 3}, "only one"),
        ({"ax": figure.add_axes((0, 0, 1, 1))}, "cannot be divided"),
    ):
        with pytest.raises(qrgap.InputError, match=message):
            qrgap.plot_bounds(result, **choices)


def test_the_command_draws_a_result_at_a_given_width(cli, folder):
    cli.text("solve", *cli.flags(), "--plot=p.svg", "--width=3in")
    assert 'width="216pt"' in (folder / "p.svg").read_text("utf-8")
    assert "Add --plot" in cli.refusal("solve", *cli.flags(), "--width=3in")


@pytest.mark.parametrize("width", [3.3, 6.7])
def test_long_names_of_factors_neither_collide_nor_crowd_out_the_panels(factorial, width):
    names = {"demand_rate": "primary_lead_time", "recovery_rate": "secondary_lead_time"}
    table = factorial.query("primary_fixed_cost == 1").rename(columns=names)
    table.attrs["varied"] = list(table.columns[:4])
    figure = qrgap.plot_sweep(table, width=width)
    assert is_within_its_edges(figure)
    *panels, _ = figure.axes
    titles = [axes.title.get_window_extent() for axes in panels if axes.get_title()]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(titles, 2))
    assert len(titles) * panels[0].get_position().width > 0.5
