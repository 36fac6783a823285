"""Sweeps of a user's own functions."""

import json
import os
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from scipy import optimize, stats

import qrgap
from qrgap import FunctionPolicy, QRPolicy
from qrgap.sweeps.identity import identity
from support import paper_model

MODEL, VARY = paper_model(), {"K": [4, 9, 16]}
SOURCE = """
import functools, math, numpy as np, qrgap
LEVEL, TABLE = 2, np.array([1, 2])
def root(x, power=0.5): return round(math.pow(x, power))
def maker(extra):
    def mine(m, *, q1=1):
        sizes = [root(m.secondary_fixed_cost) + LEVEL for _ in {"a", "b", "c"}]
        return qrgap.QRPolicy(q1, sizes[0] + extra, int(np.maximum(TABLE[0], 0)))
    return functools.partial(mine, q1=3)
mine = maker(5)
"""


def defined(source=SOURCE):
    exec(source, names := {})
    return names["mine"]


def only_secondary(s, q2):
    return {"secondary": q2 * (s.stock == 0)}


def imports_a_whole_module(_):
    import numpy

    return numpy.load("levels.npy")


def test_each_form_gets_its_cost_and_a_rule_its_numbers(tmp_path):
    fixed = FunctionPolicy(only_secondary, {"q2": 3})
    policies = {
        "mine": defined(),
        "made": lambda m: FunctionPolicy(only_secondary, {"q2": 3}),
        "fixed": fixed,
        "rows": qrgap.StatePolicy(
            {"stock": [0, 0], "phase": MODEL.phase_names}, {"secondary": [3, 3]}
        ),
    }
    found = qrgap.sweep(MODEL, VARY, policies=policies, output=tmp_path / "a.tex")
    assert found[["mine_q1", "mine_q2", "mine_r1"]].values.tolist() == [
        [3, q, 1] for q in (9, 10, 11)
    ]
    assert found.made_q1.isna().all()
    assert "None" not in (tmp_path / "a.tex").read_text()
    costs = [2 * MODEL.holding_cost + k * MODEL.demand_rate / 3 for k in VARY["K"]]
    for name in ("made", "fixed", "rows"):
        assert found[f"{name}_cost"].tolist() == pytest.approx(costs)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "Return a policy"),
        (lambda: QRPolicy(0, 1, 1), "q1"),
        (lambda: "optimum", "No policy is named"),
        (lambda: FunctionPolicy(lambda s: s.stok), "stok"),
        (lambda: FunctionPolicy(lambda s: {}), "stock"),
    ],
)
def test_a_row_where_the_function_fails_says_so(bad, words):
    def mine(model):
        return bad() if model.secondary_fixed_cost == 9 else QRPolicy(1, 2, 3)

    with pytest.warns(UserWarning, match="1 of 3 rows"):
        found = qrgap.sweep(MODEL, VARY, policies=[defined(), ("odd", mine)])
    assert found.error.isna().tolist() == [True, False, True]
    assert found.error[1].startswith('The policy "odd" fails')
    assert words in found.error[1]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 2,", "= 3,"),
        ("[1, 2]", "[2, 2]"),
        ("0.5", "0.6"),
        ("math.pow", "math.hypot"),
        ("maximum", "minimum"),
        ("+ extra", "- extra"),
        ("maker(5)", "maker(6)"),
        ("q1=3", "q1=4"),
        ("[0], 0", "[0], 2"),
    ],
)
def test_any_change_gives_another_identity(old, new):
    assert identity(defined("\n\n" + SOURCE)) == identity(defined())
    assert identity(defined(SOURCE.replace(old, new))) not in (None, identity(defined()))


@pytest.mark.parametrize(
    "function",
    [
        lambda m: np.load("levels.npy"),
        lambda m: np.random.default_rng().integers(9),
        lambda m: os.environ["LEVEL"],
        lambda m, module=np: module.pi,
        lambda m: m.__class__,
        lambda m: stats.poisson.rvs(3),
        lambda m, draw=stats.poisson(3).rvs: draw(),  # noqa: B008
        lambda m: optimize.differential_evolution(abs, [(0, 9)]),
        lambda m: qrgap.load_policy("plan.toml"),
        lambda m: qrgap.sweep("table.csv"),
        lambda m: np.loadtxt("levels.txt"),
        lambda m, own=stats.rv_discrete(values=([1], [1]), name="poisson")(): own,  # noqa: B008
        imports_a_whole_module,
        FunctionPolicy(only_secondary, {"q2": object()}),
    ],
)
def test_a_function_that_could_change_unseen_has_no_identity(function):
    assert identity(function) is None


def interrupted(policy, output):
    def stop(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qrgap.sweep(MODEL, VARY, policies=policy, output=output, jobs=1, progress=stop)


def test_only_an_unchanged_function_resumes(tmp_path):
    interrupted(defined(), output := tmp_path / "a.csv")
    settings, done = {"output": output, "resume": True, "jobs": 1}, []
    with pytest.raises(qrgap.InputError, match="its policies changed"):
        qrgap.sweep(MODEL, VARY, policies=defined(SOURCE.replace("= 2,", "= 3,")), **settings)
    qrgap.sweep(MODEL, VARY, policies=defined(), progress=lambda n, _: done.append(n), **settings)
    assert done == [3]


LIBRARIES = {
    "scipy.stats": (
        """
from scipy.stats import binom, poisson
def level(m): return poisson.ppf(0.9, m.secondary_fixed_cost)
""",
        [("0.9", "0.8"), ("ppf", "isf"), ("poisson.", "binom.")],
    ),
    "a frozen distribution": (
        """
from scipy import stats
quantile = stats.norm(5, scale=2).ppf
def level(m): return quantile(1 - 1 / m.secondary_fixed_cost)
""",
        [("5", "6"), ("=2", "=3"), ("norm", "logistic"), ("ppf", "isf")],
    ),
    "qrgap": (
        """
def level(m): return qrgap.best_qr(m.replace(holding_cost=2)).policy.q2
""",
        [("=2", "=3"), ("best_qr", "naive")],
    ),
    "an import inside": (
        """
import functools, numpy as np
@functools.cache
def root(cost):
    from scipy.optimize import bisect, brentq
    from scipy.special import gammaln
    return brentq(lambda x: gammaln(x) - np.median([cost]), 2, 99)
def level(m): return root(m.secondary_fixed_cost)
""",
        [("return brentq", "return bisect"), ("median", "std"), ("gammaln", "exp2")],
    ),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_function_that_calls_a_library_resumes_until_it_is_edited(tmp_path, library):
    level, edits = LIBRARIES[library]
    source = f"import qrgap{level}def mine(m): return qrgap.QRPolicy(2, 9, int(level(m)))"
    interrupted(defined(source), output := tmp_path / "a.csv")
    settings, done = {"output": output, "resume": True, "jobs": 1}, []
    for old, new in edits:
        with pytest.raises(qrgap.InputError, match="its policies changed"):
            qrgap.sweep(MODEL, VARY, policies=defined(source.replace(old, new)), **settings)
    found = qrgap.sweep(
        MODEL, VARY, policies=defined(source), progress=lambda n, _: done.append(n), **settings
    )
    assert done == [3] and found.error.isna().all()


@pytest.mark.parametrize("library", ["scipy.stats", "a frozen distribution", "qrgap"])
def test_a_workers_copy_of_a_function_has_the_same_identity(library):
    function = defined(f"import qrgap{LIBRARIES[library][0]}mine = level")
    assert identity(pickle.loads(cloudpickle.dumps(function))) == identity(function) is not None


def test_another_release_of_a_library_gives_another_identity(monkeypatch):
    before = identity(function := lambda m: stats.poisson.ppf(0.9, 3))
    monkeypatch.setattr("scipy.__version__", "99.0")
    assert identity(function) not in (None, before)


def test_the_command_says_at_the_start_if_it_could_not_resume(cli, write, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    for level, is_said in (("len(open('mine.py').name)", True), ("7", False)):
        write("mine.py", f"import qrgap\ndef mine(m): return qrgap.QRPolicy(1, 2, {level})")
        run = cli("sweep", *cli.flags(), "--policy=mine.py", "--output=a.csv")
        assert (run.status, "must solve every row again" in run.err) == (0, is_said)


def test_a_function_with_no_identity_is_solved_again(tmp_path):
    def mine(_):
        return QRPolicy(1, int(level.read_text()), 0)

    (level := tmp_path / "level").write_text("4")
    interrupted(mine, output := tmp_path / "a.csv")
    level.write_text("7")
    with pytest.warns(UserWarning, match='solved again.*"mine"'):
        found = qrgap.sweep(MODEL, VARY, policies=mine, output=output, resume=True)
    assert found.mine_q2.tolist() == [7, 7, 7]


SCRIPT = """
import json, os, warnings, library
from qrgap.sweeps import identity, scheduling
here = scheduling._here
scheduling._here = lambda *a, until_long: () if until_long else here(*a, False)
model = dict(demand_rate=2, disruption_rate=1, recovery_rate=1, holding_cost=1)
def sweep(**policies):
    return qrgap.sweep(model, {"K": [4, 9, 16]}, policies=policies, jobs=2, best_qr=False)
parent = os.getpid()
found = sweep(mine=mine, away=lambda m: qrgap.QRPolicy(1, 1, int(os.getpid() != parent)))
library.LEVEL = 8
late = sweep(late=library.rule)
columns = found.mine_q2, found.away_r1, late.late_r1
print(json.dumps([identity.identity(mine), *(column.tolist() for column in columns)]))
"""


def test_a_script_with_no_guard_sends_its_functions_to_workers(tmp_path):
    library = "import qrgap\nLEVEL = 1\ndef rule(m): return qrgap.QRPolicy(1, 1, LEVEL)"
    (tmp_path / "library.py").write_text(library)
    (script := tmp_path / "study.py").write_text(SOURCE + SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == [identity(defined()), [9, 10, 11], [1, 1, 1], [8, 8, 8]]
    assert done.stderr.count("solves the rest alone") == 1
