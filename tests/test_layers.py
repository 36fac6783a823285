"""Who may import whom, and that each engine stays out of the other's work."""

import ast
import itertools
import json
import subprocess
import sys

import networkx as nx
import pytest

from support.sources import ROOT, imports

LAYERS = ["ctmc", "mdp", "policies", "validation", "app"]
ENGINES = ["skip_free", "general"]
INSIDERS = [ROOT / "ctmc", ROOT / "mdp", ROOT / "policies/search"]

# It prints, for each engine, the functions that have machine code, whether compiled or loaded.
FIRST_SOLVE = """
import json, sys
import qrgap
from numba.core.dispatcher import Dispatcher

qrgap.solve({model})
ready = {{"skip_free": [], "general": []}}
for name, module in list(sys.modules.items()):
    for each in vars(module).values() if name.startswith("qrgap.") else ():
        if isinstance(each, Dispatcher) and each.signatures:
            home = each.py_func.__module__.split(".")[2].replace("tables", "general")
            ready.get(home, []).append(each.py_func.__name__)
print(json.dumps(ready))
"""
MODEL = f"qrgap.load_model({str(ROOT / 'examples/small.toml')!r})"
SYSTEM = """qrgap.System(
    variables={"stock": range(20)},
    events=[qrgap.Event("demand", rate=3, to=lambda s: {"stock": s.stock - 1})],
    actions=[qrgap.Action("order", step={"stock": 1}, fixed_cost=5)],
    cost_rate=lambda s: s.stock,
    rests=lambda s: s.stock >= 1,
)"""


def sources(*folders):
    return [path for folder in folders for path in sorted((ROOT / folder).rglob("*.py"))]


def nodes(path):
    return ast.walk(ast.parse(path.read_bytes()))


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS[:-1]):
        allowed = ("qrgap.__version__", *(f"qrgap.{lower}." for lower in LAYERS[: rank + 1]))
        for path in sources(layer):
            inner = [name for name in imports(path) if name.split(".")[0] == "qrgap"]
            assert [name for name in inner if not name.startswith(allowed)] == [], path


def module_name(path):
    """Return the parts of the name under which a source file is installed."""
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ("qrgap", *(parts[1:] if parts[0] == "app" else parts))


def test_no_files_or_folders_import_each_other_in_a_circle():
    modules = {module_name(path): path for path in sources(*LAYERS)}
    neighbours = nx.DiGraph()
    for importer, path in modules.items():
        for name in imports(path):
            parts = tuple(name.split("."))
            imported = parts if parts in modules else parts[:-1]
            if imported in modules and imported != importer:
                # An import joins the two files or folders at which the two names part.
                depth = next(n for n in itertools.count(1) if importer[:n] != imported[:n])
                neighbours.add_edge(".".join(importer[:depth]), ".".join(imported[:depth]))
    assert neighbours.has_edge("qrgap.mdp", "qrgap.ctmc")
    circles = [sorted(group) for group in nx.strongly_connected_components(neighbours)]
    assert [group for group in circles if len(group) > 1] == []


def test_no_module_outside_the_engines_and_the_rules_search_knows_an_engine():
    packages = tuple(f"qrgap.{layer}.{name}." for layer in ("ctmc", "mdp") for name in ENGINES)
    classes = {
        node.name
        for path in sources(*(f"mdp/{name}" for name in ENGINES))
        for node in nodes(path)
        if isinstance(node, ast.ClassDef) and node.name.startswith(("SkipFree", "General"))
    }
    assert classes >= {"SkipFreeEngine", "GeneralEngine"}
    for path in sources(*LAYERS):
        if not any(map(path.is_relative_to, INSIDERS)):
            assert [name for name in imports(path) if f"{name}.".startswith(packages)] == [], path
            text = path.read_text("utf-8")
            assert [name for name in classes if name in text] == [], path


@pytest.mark.parametrize(
    ("model", "used", "other"), [(MODEL, *ENGINES), (SYSTEM, *ENGINES[::-1])], ids=ENGINES
)
def test_a_first_solve_readies_only_the_kernels_of_its_own_engine(model, used, other):
    command = [sys.executable, "-c", FIRST_SOLVE.format(model=model)]
    ready = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert ready[used]
    assert ready[other] == []
