"""What is shown does not depend on the settings of the program that calls qrgap."""

import contextlib
import decimal
import io
import json
import locale

import matplotlib
import matplotlib.style
import numpy as np
import pandas as pd
import pytest

import qrgap
from qrgap.ctmc.numerics import formatting
from qrgap.plots.canvas import image
from support import paper_model

RULE = qrgap.QRPolicy(3, 2, 3)
NOTEBOOK = "module://matplotlib_inline.backend_inline"


@contextlib.contextmanager
def decimals(traps=(), **fields):
    """Change the current context, and the one from which new contexts take their fields."""
    default, kept = decimal.DefaultContext, decimal.DefaultContext.copy()
    fields["traps"] = dict.fromkeys(default.traps, bool(traps))
    try:
        for name, value in fields.items():
            setattr(default, name, value)
        with decimal.localcontext(decimal.Context()):
            yield
    finally:
        for name in fields:
            setattr(default, name, getattr(kept, name))


@contextlib.contextmanager
def decimal_comma():
    """Act as a German locale, which few machines have installed."""
    german = locale.localeconv() | {"decimal_point": ",", "thousands_sep": ".", "grouping": [3, 0]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(locale, "localeconv", lambda: german)
        with matplotlib.rc_context({"axes.formatter.use_locale": True}):
            yield


NUMBERS = {
    "4 digits": lambda: decimals(prec=4),
    "rounding up": lambda: decimals(prec=1, rounding=decimal.ROUND_UP, Emin=-2, Emax=2, capitals=0),
    "every trap": lambda: decimals(traps=True),
    "numpy errors": lambda: np.errstate(all="raise"),
    "numpy printing": lambda: np.printoptions(precision=2, threshold=3, legacy="1.13"),
    "decimal comma": decimal_comma,
}
FIGURES = {
    "TeX": lambda: matplotlib.rc_context({"text.usetex": True}),
    "no math": lambda: matplotlib.rc_context({"text.parse_math": False, "lines.marker": "x"}),
    "dark": lambda: matplotlib.style.context("dark_background"),
    "decimal comma": decimal_comma,
}


def texts(folder):
    model = paper_model(demand_rate=7.3, expiry_rate=1 / 7)
    found = qrgap.compare(model, [RULE, "naive"])
    loose = qrgap.compare(model, [RULE], method="value-iteration", tolerance=0.01, best_qr=False)
    results = (found, loose, *found.gaps, found.gaps[0].evaluation, qrgap.explain(model, RULE))
    qrgap.sweep(model, {"mu": np.array([1 / 3])}, output=folder / "t.tex")
    qrgap.save_certificate(found, folder / "proof.json")
    for name in ("g.gexf", "g.dot"):
        qrgap.save_graph(model, folder / name, RULE)
    proof = json.loads((folder / "proof.json").read_text("utf-8"))
    (folder / "false.json").write_text(json.dumps(proof | {"lower_bound": 99}), "utf-8")
    with pytest.raises(qrgap.VerificationError) as refusal:
        qrgap.verify(folder / "false.json")
    return [
        *(result._repr_html_() for result in results),
        *map(str, (found, loose)),
        json.dumps(qrgap.result_dict(found, explain=True, derivatives=True)),
        str(refusal.value),
        *(path.read_bytes() for path in sorted(folder.iterdir())),
    ]


@pytest.mark.parametrize("host", NUMBERS)
def test_words_and_files_are_the_same(host, tmp_path):
    expected = texts(tmp_path)
    with NUMBERS[host]():
        assert texts(tmp_path) == expected


@pytest.mark.parametrize("host", NUMBERS)
def test_bounds_are_rounded_outward(host):
    with NUMBERS[host]():
        assert qrgap.Bounds(2000 / 3, 2000 / 3).outward() == ("666.666666666", "666.666666667")
        assert formatting.floor(2000 / 3) == "666.666666666"
        assert formatting.ceiling(1e-7 / 3, 3) == "3.34e-8"
        assert formatting.estimate(0.125, 0.125 - 2**-20, 0.125 + 2**-20) == "0.125"
        assert formatting.percent_interval((0.125, 0.125 + 2**-20)) == "12.5% to 12.500096%"


@pytest.mark.parametrize("host", FIGURES)
def test_figures_are_the_same_whoever_saves_them(host):
    model = paper_model(name="$5 & 50%")
    found = qrgap.compare(model, [RULE], best_qr=False)
    table = pd.DataFrame({"a": [0.5, 1.5], "b": 1, "best_qr_gap": [0.1, 0.2]})

    def files():
        own = io.BytesIO()
        qrgap.plot_distribution(found).savefig(own, format="png", dpi=40, facecolor="white")
        figures = qrgap.plot_graph(model), qrgap.plot_sweep(table, "a", "b")
        return own.getvalue(), *(image(figure, ".svg") for figure in figures)

    expected = files()
    with FIGURES[host]():
        settings = dict(matplotlib.rcParams.copy().find_all("^(text|lines|axes)"))
        assert files() == expected
        assert all(matplotlib.rcParams[key] == value for key, value in settings.items())


def test_a_figure_follows_the_callers_typeface():
    with matplotlib.rc_context({"font.family": "serif"}):
        assert qrgap.plot_bounds(paper_model()).texts[0].get_family() == ["serif"]


def test_a_command_draws_under_a_notebooks_backend(cli, process, folder):
    child = process("solve", *cli.flags(), "--plot=p.svg", MPLBACKEND=NOTEBOOK)
    assert "Traceback" not in child.communicate(timeout=300)[1]
    assert (folder / "p.svg").exists()


@pytest.mark.parametrize(
    ("module", "backend"),
    [("report.report", NOTEBOOK), ("graphs.drawing", "absent"), ("sweeps.plots", "pdf")],
)
def test_a_program_imports_under_any_backend_and_keeps_its_own(module, backend, process):
    code = f"import os, qrgap.{module}, matplotlib as m\n"
    code += "print(os.environ['MPLBACKEND'], m.get_backend() == 'pdf')"
    out, _ = process(code=code, MPLBACKEND=backend).communicate(timeout=300)
    assert out.split() == [backend, str(backend == "pdf")]
