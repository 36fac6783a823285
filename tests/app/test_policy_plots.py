"""Each picture of a policy shows its decisions where they are taken."""

import re

import numpy as np
import pytest
from matplotlib.colors import to_rgba

import qrgap
from support import paper_model
from support.figures import texts
from support.kinds import KINDS
from support.solved import SYSTEMS, compared, solved
from support.systems import paper_system, two_levels

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def tight():
    mine = qrgap.FunctionPolicy(two_levels, {"level": 20, "q2": 25})
    return qrgap.compare(paper_system(30), [mine])


@pytest.fixture(scope="module")
def shelves():
    """Two shelves, and a switch that is mostly on. They can be filled only while it is off."""
    system = qrgap.System(
        {"a": range(8), "b": range(6), "on": range(2)},
        [
            *(qrgap.Event(k, 1, lambda s, k=k: {k: np.maximum(s[k] - 1, 0)}) for k in "ab"),
            qrgap.Event("flip", lambda s: 9 - 8 * s.on, lambda s: {"on": 1 - s.on}),
        ],
        [qrgap.Action(k, {k: 1}, when=lambda s: s.on == 0, fixed_cost=2) for k in "ab"],
        cost_rate=lambda s: s.a + s.b + 50 * (s.a == 0) + 50 * (s.b == 0),
    )

    def mine(s):
        return {"a": 3 * (s.a == 0) * (1 - s.on), "b": 5 * (s.b == 0) * (1 - s.on)}

    return qrgap.compare(system, {"mine": qrgap.FunctionPolicy(mine)})


def marks(figure, policy):
    """Return the marks of the policy with this number, by the title of their panel."""
    return {a.get_title(): a.collections[policy].get_offsets().tolist() for a in figure.axes}


def cells(axes):
    """Return the number in each cell of a map, by the whole numbers nearest to its middle."""
    (squares,) = axes.collections
    middles = (path.vertices[:4].mean(axis=0).round().tolist() for path in squares.get_paths())
    return dict(zip(map(tuple, middles), squares.get_array().tolist(), strict=True))


@pytest.mark.parametrize("kind", SYSTEMS)
def test_every_panel_has_something_in_it_and_every_policy_is_named(kind):
    first = solved(kind).other.distribution.variables[0]
    for figure in (qrgap.plot_policy(compared(kind)), qrgap.plot_policy(compared(kind), x=first)):
        panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        for axes in panels:
            points = [line.get_xdata() for line in axes.lines]
            points += [each.get_offsets() for each in axes.collections]
            assert any(map(len, points)), axes.get_title()
        assert panels and "optimal" in texts(figure) and re.search("other:? gap", texts(figure))


def test_bands_cover_the_stocks_that_order_and_a_top_up_stands_apart():
    result = qrgap.compare(paper_model(), [qrgap.QRPolicy(3, 2, 3)], best_qr=False)
    (axes,) = qrgap.plot_policy(result).axes
    assert [text.get_text() for text in axes.texts] == [
        "keep at 3",
        "at 0: up to 4",
        "≤ 3: up to 6, and on recovery",
        "at 0: up to 2",
    ]
    marked = {
        m: [x for a in axes.lines if a.get_marker() == m for x in a.get_xdata()] for m in "oD"
    }
    assert marked == {"o": [3, 6], "D": [4, 2]}
    bars = [list(a.get_xdata()[:2]) for a in axes.lines if a.get_lw() == 6 and len(a.get_xdata())]
    assert bars == [[-0.5, 2.5], [-0.5, 0.5], [-0.5, 3.5], [-0.5, 0.5]]
    (top_up,) = (line for line in axes.lines if line.get_alpha() and len(line.get_xdata()))
    assert list(top_up.get_xdata()[:2]) == [-0.5, 5.5]
    assert 1 < top_up.get_ydata()[0] < 1.5


@pytest.mark.parametrize("top_up", [False, True])
def test_marks_give_the_position_before_and_after_each_order_that_recurs(top_up):
    model = KINDS["paper"].replace(backorder_cost=3)
    rule = qrgap.QRPolicy(q1=3, q2=5, r1=1, r2=-2, top_up=top_up)
    drawn = marks(qrgap.plot_policy(qrgap.compare(model, rule, best_qr=False)), 1)
    expected = {"unavailable: secondary orders": [[-2, 3]]}
    if top_up:
        expected["available: primary orders"] = [[1, 4]]
        expected["available: primary orders on recovery"] = [[x, 4] for x in range(-1, 4)]
    else:
        expected["available: primary orders"] = [[-1, 4], [0, 4], [1, 4]]
    assert drawn == expected


def test_a_slice_marks_the_steps_in_states_that_recur_and_the_frequent_ones_larger(tight):
    figure = qrgap.plot_policy(tight)
    # The primary supplier never meets stock 0, since the secondary one has then been called.
    assert marks(figure, 1) == {
        "secondary, at up = 0": [[0, 25]],
        "primary, at up = 1": [[stock, 20 - stock] for stock in range(1, 20)],
    }
    *after_outages, after_one_demand = figure.axes[0].collections[1].get_sizes()
    assert after_one_demand > 2 * max(after_outages)


def test_by_default_the_slice_is_one_in_which_the_policies_act(shelves):
    figure = qrgap.plot_policy(shelves, captions=False)
    assert "At on = 0" in figure.caption
    (axes,) = (
        a for a in figure.axes if a.get_title().startswith("mine") and a.get_title()[-1] == "a"
    )
    assert cells(axes) == {(a, b): 3 if a == 0 else 0 for a in range(4) for b in range(6)}
    assert "No action is taken" in texts(qrgap.plot_policy(shelves, at={"on": 1}))


@pytest.mark.parametrize("top", [9, 300])
def test_a_map_shrinks_or_fades_the_rare_cells(top):
    # Each step up is half as likely as one down, so the chance of x halves with each step.
    def walk(name, end):
        return [
            qrgap.Event("up", 1, lambda s: {name: np.minimum(s[name] + 1, end)}),
            qrgap.Event("down", 2, lambda s: {name: np.maximum(s[name] - 1, 0)}),
        ]

    system = qrgap.System(
        {"x": range(top + 1), "y": range(7)},
        [*walk("x", top), *walk("y", 6)],
        [qrgap.Action("reset", {"y": -6})],
        rests=lambda s: s.y < 6,
    )
    axes = qrgap.plot_policy(qrgap.solve(system)).axes[0]
    (squares,) = axes.collections
    acts = squares.get_array() > 0
    widths = np.array([np.ptp(path.vertices[:, 0]) for path in squares.get_paths()])[acts]
    weights = widths if top == 9 else squares.get_alpha()[acts]
    assert weights[0] == 1 and weights[-1] < 0.7 and (np.diff(weights) <= 0).all()


def test_a_policy_that_calls_both_suppliers_at_once_is_drawn_for_any_event():
    both = qrgap.FunctionPolicy(
        lambda s: {"primary": 5 * s.available * (s.stock < 0), "secondary": 3 * (s.stock < 0)}
    )
    model = paper_model(allow_empty=True)
    result = qrgap.compare(model, [qrgap.QRPolicy(2, 4, 3), both], best_qr=False)
    assert marks(qrgap.plot_policy(result), 2)["available: secondary orders"] == [[-1, 7]]
    panel = "primary, at phase = available"
    assert marks(qrgap.plot_policy(result, at={"event": "demand"}), 1)[panel] == [[3, 2]]
    assert [4, 1] in marks(qrgap.plot_policy(result, at={"event": "recovery"}), 1)[panel]


def test_two_sites_map_shows_where_the_rule_borrows_and_what_that_leads_to():
    rule = qrgap.SharingRule([qrgap.SiteRule(s, 2, 4, 1, lender_min=2) for s in ("north", "south")])
    figure = qrgap.plot_policy(qrgap.compare(KINDS["network"], [rule], best_qr=False))
    legend = figure.legends[0]
    entries = zip(legend.legend_handles[:-1], legend.texts, strict=False)
    names = {patch.get_facecolor(): text.get_text() for patch, text in entries}
    up, down = figure.axes[2:]
    # At these stocks the rule waits after a demand, and tops up after a recovery.
    assert names[up.collections[0].to_rgba(cells(up)[2, 2])] == "waits"
    decisions = {at: names[down.collections[0].to_rgba(n)] for at, n in cells(down).items()}
    assert [decisions[at] for at in [(0, 1), (0, 3), (1, 0), (3, 0), (2, 2)]] == [
        *("north orders", "south sends to north", "south orders", "north sends to south", "waits")
    ]
    dots = {names[to_rgba(line.get_color())]: line for line in down.lines}
    assert dots["south sends to north"].get_xydata().tolist() == [[1, 1], [2, 1], [2, 2]]
    spots = {tuple(line.get_transform().transform((1, 1))) for line in dots.values()}
    assert len(spots) == len(dots) > 1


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
