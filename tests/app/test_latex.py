"""A LaTeX table compiles with the packages that its header names, fits, and is true."""

import random
import re
import shutil
import subprocess
from fractions import Fraction

import pandas as pd
import pytest

import qrgap
from qrgap.io.writing import latex_text
from qrgap.sweeps.latex import BoundedValue, column_figures, figure
from support import paper_model

pytestmark = pytest.mark.filterwarnings("ignore:The table is longer than a page")


def header(folder, names):
    table = pd.DataFrame({"drug": names, "mu": 1})
    qrgap.sweep(table, base=paper_model(), best_qr=False, output=folder / "t.tex")
    return (folder / "t.tex").read_text("utf-8").partition(r"\begin")[0]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_every_letter_that_is_promised_to_pdflatex_compiles(folder):
    letters = latex_text._PDFLATEX.findall("".join(map(chr, range(32, 0x10000))))
    assert set("ą«Þ") < set(letters)
    text = header(folder, ["".join(letters[start::41]) for start in range(41)])
    packages = re.findall(r"\\usepackage\S*}", text)
    assert packages == [r"\usepackage{longtable}", r"\usepackage[T1]{fontenc}"]
    body = r"\begin{document}\input{t}\end{document}"
    (folder / "d.tex").write_text(r"\documentclass{article}" + "".join(packages) + body)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "d.tex"]
    done = subprocess.run(command, capture_output=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout


def test_other_scripts_ask_for_another_engine_and_plain_text_for_nothing(folder):
    assert re.search(r"LuaLaTeX.*fontspec.* has Ж 肝\n", header(folder, ["ą肝", "Ж"]))
    assert "usepackage" not in header(folder, ["α-2b ≤ 5%"])


@pytest.fixture(scope="module")
def gaps():
    names = ["WWWMMM" * 12, "sodium chloride 0.9% for infusion, " * 3, "x"]
    table = pd.DataFrame({"a_very_long_name_of_a_column": names, "K1": [0, 3, 1e-7]})
    policies = {"my long_named heuristic of 2024": "traditional", "naive": "naive"}
    return qrgap.sweep(table, {"K": [10, 1000]}, base=paper_model(), policies=policies)


def written(folder, table, **layout):
    qrgap.save_sweep(table, folder / "t.tex", **layout)
    return (folder / "t.tex").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
@pytest.mark.parametrize(("size", "width"), [(10, 345), (12, 240)])
def test_nothing_overflows(folder, gaps, size, width):
    tables = [(gaps, None), (gaps, list(gaps)), (pd.concat([gaps] * 9), None)]
    tables += [(gaps, "K,optimal_cost,optimal_policy"), (gaps[:1], None)]
    for number, (table, columns) in enumerate(tables):
        qrgap.save_sweep(table, f"{number}.tex", columns=columns, width=f"{width}pt")
    qrgap.summarize(gaps, list(gaps)[:3], output="5.tex", digits=9, width=f"{width}pt")
    body = "".join(f"\\input{{{number}}}\n\n" for number in range(6))
    body += r"\noindent\mbox{\input{4}}"
    preamble = rf"\documentclass[{size}pt]{{article}}\usepackage{{longtable}}\textwidth={width}pt"
    (folder / "d.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "d.tex"]
    done = subprocess.run(command, capture_output=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout
    assert re.findall("Overfull.*", done.stdout) == []


def test_constant_inputs_move_to_a_note_unless_they_are_chosen(folder, gaps):
    text = written(folder, gaps)
    assert text.count(r"$\lambda$") == 1 and r"In every row: $\lambda$~=~2;" in text
    text = written(folder, gaps, columns="lambda,K,best_qr,Best QR gap")
    assert r"$\lambda$ & $K$ & $(Q_1,Q_2,R_1)$ & " in text
    assert r"$\lambda$~=" not in text and "Excess" not in text and "naive" not in text


def test_a_column_has_one_number_of_decimals(folder, gaps):
    table = gaps[:3].assign(optimal_mean_stock=[1234.56, 12.3, 0.5], disruption_rate=[0.25, 1, 10])
    text = written(folder, table, columns="mu,optimal_mean_stock", digits=3)
    assert "0.25 & 1234.6 \\\\\n1.00 & 12.3 \\\\\n10.00 & 0.5 \\\\\n" in text


def test_common_decimals_show_no_digit_that_is_not_proved():
    gaps = [(0.331644,) * 3, (0.0072025,) * 3, (0, 0, 0), (1e-8,) * 3, (0.05, 0.049705, 0.050205)]
    values = [BoundedValue(*each) for each in gaps]
    texts = column_figures("rule_gap", True, values, 3)
    assert texts == ["33.16", "0.72", "0.00", "$<$0.01", "4.97 to 5.021"]
    assert column_figures("rule_gap_low", True, values, 3)[:2] == ["33.16", "0.72"]
    assert column_figures("rule_gap_high", True, values, 3)[:2] == ["33.17", "0.73"]
    rates = [BoundedValue(rate, rate, rate) for rate in (0.95, 0.999996, 1)]
    assert column_figures("rule_fill_rate", False, rates, 4) == ["95.00", "$>$99.99", "100.00"]


def test_a_long_table_says_what_it_needs_when_it_is_written(folder, gaps):
    with pytest.warns(UserWarning, match=r"usepackage{longtable}.*qrgapcaption"):
        assert r"\begin{longtable}" in written(folder, pd.concat([gaps] * 7))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_a_long_table_in_parts_has_one_caption_and_one_number(folder, gaps):
    assert written(folder, pd.concat([gaps] * 7), width="200pt").count(r"\begin{longtable}") > 1
    long = r"\def\qrgapcaption{Gaps\label{long}}\input{t}"
    body = rf"{long}\begin{{table}}\caption{{Next\label{{next}}}}\end{{table}}\input{{t}}"
    preamble = r"\documentclass{article}\usepackage{longtable}"
    (folder / "d.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "d.tex"]
    subprocess.run(command, capture_output=True, timeout=120, check=True)
    labels = re.findall(r"newlabel{(\w+)}{{(\d+)}", (folder / "d.aux").read_text())
    assert labels == [("long", "1"), ("next", "2")]


def exactly(text):
    return Fraction(text.strip("$").replace(r"\times10^{", "e").removesuffix("}"))


def test_rounding_keeps_bounds_true_and_gaps_above_zero():
    rng = random.Random(1)
    for _ in range(500):
        value, digits = 10 ** rng.uniform(-12, 14), rng.randint(1, 12)
        same = value, value, value, digits
        assert exactly(figure("lower_bound", False, *same)) <= value
        assert exactly(figure("upper_bound", False, *same)) >= value
        assert 0 < exactly(figure("rule_gap_low", True, *same)) <= 100 * Fraction(value)
        assert exactly(figure("rule_gap_high", True, *same)) >= 100 * Fraction(value)
        low, high = max(0, value - 1e-9), value + 1e-9
        ends = list(map(exactly, figure("rule_gap", True, value, low, high, digits).split(" to ")))
        assert ends[-1] > 0
        assert not ends[1:] or ends[0] <= 100 * Fraction(low) < 100 * Fraction(high) <= ends[1]
    assert figure("rule_fill_rate", False, *[0.999996] * 3, 2) == "99.9996"


def test_a_gap_of_0_with_wide_bounds_is_a_range_in_a_table_and_in_a_summary(folder, gaps):
    table = gaps[:2].assign(best_qr_gap=0.0, best_qr_gap_low=0.0, best_qr_gap_high=[1e-12, 0.0123])
    assert "\n0 \\\\\n0 to 1.3 \\\\\n" in written(folder, table, columns="best_qr_gap")
    with pytest.warns(UserWarning, match="1 of 2 rows is included, with bounds"):
        qrgap.summarize(table, "mu", output="s.tex")
    assert r"2 & 0 to 0.62 & 0 to 0.62 & 0 to 1.3 & 1 \\" in (folder / "s.tex").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--digits=3", "--digits lays out a LaTeX table"),
        ("--columns=mu --output=t.csv", "--columns lays out"),
        ("--output=t.tex --digits=0", "--digits is 0"),
        ("--output=t.tex --digits=40", "Give 1 to 12"),
        ("--output=t.tex --width=240", "with its unit"),
        ("--output=t.tex --columns=mu,best_qr_gp", 'Did you mean "best_qr_gap"'),
    ],
)
def test_a_bad_layout_is_refused_before_any_row(cli, folder, arguments, message):
    assert message in cli.refusal("sweep", *cli.flags(), *arguments.split())
    assert list(folder.iterdir()) == []


def test_many_remarks_are_left_out_with_a_notice_and_can_be_chosen(folder, gaps):
    remarks = {"rate_low": ["0.12349999999999999", "1.9999999999999998"], "a": 1, "b": 2, "c": 3}
    table = gaps[:2].assign(**remarks)
    with pytest.warns(UserWarning, match='leaves out "rate_low", "a", "b", "c"'):
        assert "low" not in written(folder, table).replace("allowbreak", "")
    assert "\n0.123 \\\\\n1.99" in written(folder, table, columns="rate_low", digits=3)


@pytest.mark.parametrize(("key", "has_r2"), [("pack_size", False), ("lost_sale_cost", True)])
def test_a_rule_shows_an_r2_only_where_stock_can_run_out(folder, key, has_r2):
    rule = {"ours": qrgap.QRPolicy(2, 2, 1)}
    model = paper_model().replace(capacity=6)
    qrgap.sweep(model, {key: [2]}, policies=rule, best_qr=False, output=folder / "t.tex")
    text = (folder / "t.tex").read_text("utf-8")
    assert ("R_2" in text, "(2, 2, 1, 0)" in text, "(2, 2, 1)" in text) == (
        has_r2,
        has_r2,
        not has_r2,
    )
