"""Every result prints as words and tables, in a terminal and in a notebook."""

from html import unescape
from types import SimpleNamespace

import pytest

import qrgap
from support import paper_model

MODEL, RULE = paper_model(), qrgap.QRPolicy(3, 2, 3)


def simulated():
    return qrgap.simulate(MODEL, {"<ours>": RULE, "naive": "naive"}, horizon=2000)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (simulated, "Less <ours>"),
        (lambda: simulated().differences[0], "Standard error"),
        (lambda: qrgap.naive(MODEL), "That is not its true cost."),
        (lambda: qrgap.heuristic(MODEL), "reconstruction of Algorithm 1"),
        # Stocks 1 to 6 in two phases.
        (lambda: qrgap.chain(MODEL, RULE), "A Markov chain with 12 states"),
        (lambda: qrgap.evaluate(MODEL, qrgap.QRPolicy(3, 20, 3)).distribution, "the first 12."),
        (lambda: qrgap.derivatives(MODEL, RULE), "Derivative of the cost by"),
        (lambda: qrgap.solve(MODEL).policy, "keep stock at 3"),
        (lambda: qrgap.solve(MODEL).reorder_policy, "keep stock at 3"),
    ],
)
def test_a_result_shows_the_same_words_everywhere(make, words):
    result, printed = make(), []
    # IPython looks in the class itself first, and then prefers its __repr__.
    vars(type(result))["_repr_pretty_"](result, SimpleNamespace(text=printed.append), False)
    assert words in str(result) and printed == [str(result)]
    assert words in unescape(html := result._repr_html_()) and "<ours>" not in html
    assert f"{type(result).__name__}(" not in str(result)


def test_a_verdict_is_text_that_a_notebook_shows_line_by_line(fixtures):
    verdict, printed = qrgap.verify(fixtures / "certificate-v1.json"), []
    verdict._repr_pretty_(SimpleNamespace(text=printed.append), False)
    assert isinstance(verdict, str) and "\nProved: " in printed[0]


def test_bounds_print_rounded_outward():
    assert str(qrgap.Bounds(2 / 3, 4 / 3)) == "0.666666666666 to 1.33333333334"


def test_a_notebooks_table_has_no_empty_column():
    model = qrgap.Model(
        demand_rate=12, disruption_rate=1, recovery_rate=4, holding_cost=1, secondary_fixed_cost=10
    )
    assert ">Cost</th>" in (alone := qrgap.solve(model)._repr_html_()) and "Gap" not in alone
    assert ">Gap</th>" in qrgap.compare(model)._repr_html_()
