"""Wherever a gap is shown, so is the caveat that the optimum sees phases that look alike."""

import pytest

import qrgap
from qrgap.plots.canvas import image
from support import paper_model

CAVEAT = "The optimal policy knows the supplier"


def model_with(*rows):
    return paper_model(phases=[{"name": n, "available": a, "rates": {to: 2}} for n, a, to in rows])


STAGED = model_with(("red", True, "green"), ("green", True, "blue"), ("blue", False, "red"))
PLAIN = model_with(("up1", True, "up2"), ("up2", False, "up1"))


@pytest.mark.parametrize(
    ("model", "groups"),
    [
        (STAGED, [["red", "green"]]),
        (model_with(("a", True, "b"), ("b", False, "c"), ("c", False, "a")), [["b", "c"]]),
        (model_with(("start", True, "a"), ("a", True, "b"), ("b", False, "a")), []),
        (PLAIN, []),
    ],
)
def test_the_caveat_rests_on_the_phases_structure(model, groups, cli):
    qrgap.save_model(model, "m.toml")
    assert cli.json("solve", "m.toml")["optimal"]["alike_phases"] == groups
    text = cli.text("solve", "m.toml", "--certificate=proof.json")
    assert (CAVEAT in text) == (CAVEAT in cli.text("verify", "proof.json")) == bool(groups)
    assert all('tells apart "{}" and "{}".'.format(*group) in text for group in groups)


@pytest.mark.parametrize("model", [STAGED, PLAIN])
def test_pages_figures_and_tables_carry_it(model, tmp_path):
    found = qrgap.compare(model, [rule := qrgap.QRPolicy(3, 2, 3)])
    qrgap.sweep(model, {"K": [1]}, output=tmp_path / "t.tex")
    plots = qrgap.plot_policy, qrgap.plot_gap, qrgap.plot_distribution, qrgap.plot_costs
    shown = [
        *(each._repr_html_() for each in (found, found.best_qr, qrgap.explain(model, rule))),
        *(image(plot(found), ".svg").decode() for plot in plots),
        (tmp_path / "t.tex").read_text("utf-8"),
    ]
    assert [CAVEAT in text for text in shown] == [model is STAGED] * len(shown)


def test_a_figures_caveat_goes_with_its_title():
    figure = qrgap.plot_distribution(STAGED)
    figure.suptitle("Ours")
    assert CAVEAT not in image(figure, ".svg").decode()
