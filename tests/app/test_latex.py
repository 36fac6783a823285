"""A LaTeX table compiles with the packages that its header names."""

import re
import shutil
import subprocess

import pandas as pd
import pytest

import qrgap
from qrgap.studies.sweeps import latex
from support import paper_model


def header(folder, names):
    table = pd.DataFrame({"drug": names, "mu": 1})
    qrgap.sweep(table, base=paper_model(), best_qr=False, output=folder / "t.tex")
    return (folder / "t.tex").read_text("utf-8").partition(r"\begin")[0]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_every_letter_that_is_promised_to_pdflatex_compiles(folder):
    letters = latex._PDFLATEX.findall("".join(map(chr, range(32, 0x10000))))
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
