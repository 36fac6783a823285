"""Words, plots, JSON and the report for a system of the user's own."""

import base64
import json
import re

import numpy as np
import pytest
from matplotlib.text import Text

import qrgap
from support import paper_model
from support.systems import paper_system, two_levels

SCOPE, END = "within these ranges", "reaches the end of a range (stock = 30)"
MINE = qrgap.FunctionPolicy(two_levels, {"level": 20, "q2": 25})
PLOTS = "policy", "gap", "distribution", "costs", "bounds"
ODD = "<i>$a$"


def texts(figure):
    figure.draw_without_rendering()
    return " ".join(each.get_text() for each in figure.findobj(Text)).replace("\n", " ")


def marks(figure, title):
    (axes,) = (each for each in figure.axes if each.get_title() == title)
    return [dict(line.get_xydata().tolist()) for line in axes.lines]


@pytest.fixture(scope="module")
def tight():
    return qrgap.compare(paper_system(30), [MINE])


@pytest.fixture(scope="module")
def three():
    """Two shelves and a switch that is mostly on. The action has a variable's name."""
    system = qrgap.System(
        {ODD: range(8), "b": range(6), "on": range(2)},
        [
            *(qrgap.Event(k, 1, lambda s, k=k: {k: s[k] - 1}) for k in (ODD, "b")),
            qrgap.Event("flip", lambda s: 9 - 8 * s.on, lambda s: {"on": 1 - s.on}),
        ],
        [qrgap.Action(k, {k: 1}, fixed_cost=2) for k in (ODD, "b")],
        cost_rate=lambda s: s[ODD] + s.b,
        rests=lambda s: (s[ODD] > 0) & (s.b > 0),
    )
    mine = qrgap.FunctionPolicy(lambda s: {ODD: (s[ODD] == 0) * (3 + s.on), "b": s.b == 0})
    return qrgap.compare(system, [mine])


def test_every_result_names_its_ranges_and_the_end_that_is_reached(tight):
    system = tight.model
    found = qrgap.best_in_class(system, two_levels, {"level": [19, 20], "q2": 25})
    explained = qrgap.explain(system, MINE), qrgap.explain(system, "optimal")
    shown = [tight, tight.optimal, tight.policies[0], found, *explained]
    everything = [*map(str, shown), *(each._repr_html_() for each in shown)]
    everything += [texts(getattr(qrgap, f"plot_{kind}")(tight)) for kind in PLOTS]
    for text in (*everything, json.dumps(qrgap.result_dict(tight))):
        assert f"{SCOPE}: stock 0 to 30, up 0 to 1" in text
        assert END in text


def test_only_a_proved_search_is_called_best(tight):
    ranges = {"level": range(5, 9), "q2": range(5, 9)}
    cut = qrgap.best_in_class(tight.model, two_levels, ranges, time_limit=0)
    for text in (str(cut), cut._repr_html_(), texts(qrgap.plot_policy(cut))):
        assert "not proved" in text
        assert "best" not in text.lower()
    whole = qrgap.best_in_class(tight.model, two_levels, ranges, time_limit=None)
    assert str(whole).startswith("The best policy of its class, two_levels(level=8, q2=8)")


def test_the_marks_are_the_policys_steps(tight):
    figure = qrgap.plot_policy(tight)
    assert marks(figure, "primary, at up = 1")[1] == {stock: 20 - stock for stock in range(20)}
    assert marks(figure, "secondary, at up = 0") == [{0: 30}, {0: 25}]
    assert marks(figure, "primary, at up = 0") == [{}, {}]


@pytest.mark.parametrize(
    ("at", "title", "n"), [(None, "At on = 1 (likeliest)", 4), ({"on": 0}, "At on = 0", 3)]
)
def test_a_map_fixes_the_other_variables_and_says_so(three, at, title, n):
    figure = qrgap.plot_policy(three, at=at)
    assert title in figure.get_suptitle().splitlines()
    cells = figure.axes[2].collections[0].get_array()
    assert cells[1:, 0].tolist() == [n] * 5
    assert not cells[:, 1:].any()


def test_a_model_is_drawn_by_action_when_bands_cannot_show_it():
    model = paper_model(allow_empty=True)
    both = qrgap.FunctionPolicy(
        lambda s: {"primary": 5 * s.available * (s.stock < 0), "secondary": 3 * (s.stock < 0)}
    )
    result = qrgap.compare(model, [qrgap.QRPolicy(2, 4, 3), both], best_qr=False)
    _, rule, mine = marks(qrgap.plot_policy(result), "primary, at phase = available")
    assert (rule[3], 4 in rule, mine) == (2, False, {-1: 5})
    topped = qrgap.plot_policy(result, at={"event": "recovery"})
    assert marks(topped, "primary, at phase = available")[1][4] == 1
    assert "secondary" in texts(qrgap.plot_gap(result))
    assert "Gap" in str(result.policies[1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": "stok"}, "no variable"),
        ({"x": "up", "y": "up"}, "given twice"),
        ({"x": "up", "at": {"up": 1}}, "given twice"),
        ({"at": {"up": 1, "stock": 3}}, "No variable is left"),
        ({"at": {"up": 7}}, "No policy meets a state with up=7"),
        ({"at": {"up": "yes"}}, "at: up"),
        ({"at": {"event": "demnad"}}, "demand"),
        ({"at": 3}, "by variable"),
    ],
)
def test_a_bad_slice_is_refused(tight, given, message):
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.plot_policy(tight, **given)


def test_the_distribution_of_any_variable(three):
    for line in qrgap.plot_distribution(three, "on").axes[0].lines:
        np.testing.assert_allclose(line.get_xydata(), [[0, 0.1], [1, 0.9]])


def test_costs_have_a_hole_where_the_policy_is_illegal(tight):
    q2, cost = qrgap.plot_costs(tight).axes[1].lines[0].get_data()
    assert np.isnan(cost).tolist() == [each > 30 for each in q2]


def test_the_report_keeps_names_as_text(three, tmp_path):
    qrgap.save_report(three, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert SCOPE in page
    assert "<i>" not in page
    pictures = [base64.b64decode(each).decode() for each in re.findall('base64,(.*?)"', page)]
    assert len(pictures) == 5
    assert "&lt;i&gt;$a$" in pictures[0]
