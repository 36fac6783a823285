"""The report and the notebook's HTML, as a parser reads them."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import qrgap
from qrgap.ctmc.inputs.errors import LimitError
from support import EDGE_CASES, exact, paper_model
from support.kinds import KINDS
from support.solved import RULE as HOSPITALS_RULE
from support.solved import compared, solved
from support.written import awkward_system

RULE = qrgap.QRPolicy(3, 2, 3)
UP, DOWN, NAME = "<i>up</i> & $", "down\xad\n</pre>", '<script>"é"</script> {{ 1 + 1 }}'
MODEL = paper_model(
    name=NAME,
    phases=[
        {"name": UP, "available": True, "rates": {DOWN: 1}},
        {"name": DOWN, "available": False, "rates": {UP: 1}},
    ],
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.pieces = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags and data.strip():
            self.pieces.append((self.tags[-1], data))

    def texts(self, tag=None):
        return [data for own, data in self.pieces if tag in (None, own)]


@pytest.fixture(scope="module")
def result():
    return qrgap.compare(MODEL, {"<u>mine": RULE})


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    qrgap.save_report(result, path := tmp_path_factory.mktemp("report") / "r.html")
    assert list(path.parent.iterdir()) == [path]
    return Page(path.read_text("utf-8"))


@pytest.mark.parametrize("kind", [*KINDS, "target"])
def test_the_report_holds_its_figures_pictures_and_model_and_asks_for_nothing_else(kind, tmp_path):
    found, result = solved(kind), compared(kind)
    qrgap.save_report(result, tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert f"{found.other.cost:.9g}" in page.texts("td")
    has_rule = found.record.qr_terms is not None
    # The policy, gap, distribution, bounds and optimum's graph, and a rule's costs and graph.
    assert len(page.links) == (7 if has_rule else 5)
    for link in page.links:
        media_type, _, data = link.partition(",")
        assert media_type == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")
    assert "url(" not in page.texts("style")[0]
    if has_rule:
        assert HOSPITALS_RULE.describe(found.system) in "".join(page.texts())
    if found.record.keys is None:
        assert {*found.system.variables, *found.other.unit_rates} <= set(page.texts("td"))
    else:
        (tmp_path / "m.toml").write_text(page.texts("pre")[0], "utf-8")
        assert qrgap.load_model(tmp_path / "m.toml") == found.system


def test_a_systems_own_names_stay_text_in_the_report(tmp_path):
    qrgap.save_report(awkward_system(), tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert {"<b>", '=<"50%s"> & $x$'} <= set(page.texts("td")) and "b" not in page.tags
    graph = ElementTree.fromstring(base64.b64decode(page.links[-1].partition(",")[2]))
    assert "<b>" in "".join(graph.itertext())


def test_the_report_has_the_answer_the_policy_and_the_version(page):
    assert f"{float(exact(MODEL, RULE).cost):.9g}" in page.texts("td")
    assert "(1, 4, 2) is optimal" in page.texts("p")[0]
    assert f"while {UP}, keep stock at 3;" in page.texts("li")
    assert f"qrgap {qrgap.__version__}" in page.texts("footer")[0]


def test_names_stay_text_in_the_report(page):
    assert page.texts("h1") == page.texts("title") == [NAME]
    assert not {"script", "i", "u"} & set(page.tags)


def test_the_model_on_the_page_loads(page, tmp_path):
    (tmp_path / "m.toml").write_text(page.texts("pre")[0], "utf-8")
    assert qrgap.load_model(tmp_path / "m.toml") == MODEL


def test_the_command_leaves_out_what_there_is_not(cli, folder):
    flags = cli.flags(**EDGE_CASES["optimum 0"])
    assert cli.text("report", *flags, "--no-best-qr", "--output", "r.html") == ""
    page = Page((folder / "r.html").read_text("utf-8"))
    assert page.texts("p")[0] == "The optimal cost is 0."
    assert len(page.links) == 4
    assert "End the name with .html" in cli.refusal("report", *flags, "--output", "r.pdf")


def test_a_drawing_past_its_limit_does_not_cost_the_report(tmp_path, monkeypatch):
    def refuse(*_):
        raise LimitError("It is too large.")

    monkeypatch.setattr("qrgap.report.report.draw", refuse)
    qrgap.save_report(qrgap.solve(paper_model()), tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert any(text.startswith("A picture is left out") for text in page.texts("p"))


def test_results_show_in_a_notebook(result):
    cost = float(exact(MODEL, RULE).cost)
    shown = {
        f"{cost:.9g}": result,
        f"while {UP}, keep stock at 3;": result.optimal,
        "<u>mine (3, 2, 3)": result.policies[0],
        f"{cost:.6g}": result.policies[0].evaluation,
        "(1, 4, 2)": qrgap.best_qr(MODEL),
        UP: qrgap.explain(MODEL, RULE),
        "The policy makes no mistake that costs more than rounding error.": qrgap.explain(
            MODEL, "optimal"
        ),
    }
    for text, each in shown.items():
        page = Page(each._repr_html_())
        assert text in page.texts()
        assert not {"script", "i", "u"} & set(page.tags)


def test_a_notebook_says_which_rules_the_bound_covers():
    model = paper_model(demand_rate=4, recovery_rate=3, primary_fixed_cost=1)
    found, other = qrgap.best_qr(model), qrgap.best_qr(model, top_up=False)
    assert other.cost < found.lower_bound
    assert "No rule with top-up costs less than" in Page(found._repr_html_()).texts("th")
    assert "No rule without top-up costs less than" in Page(other._repr_html_()).texts("th")


def test_the_report_calls_no_policy_optimal_on_loose_bounds(tmp_path):
    loose = qrgap.solve(paper_model(), method="value-iteration", tolerance=0.1)
    qrgap.save_report(loose, tmp_path / "r.html")
    assert "within the optimum's bounds" in Page((tmp_path / "r.html").read_text("utf-8")).texts(
        "th"
    )
