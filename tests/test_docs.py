"""The manual's examples are real.

Each page runs from top to bottom, in its own scratch folder with a copy of examples/:

- a ``pycon`` block is a doctest, and a page's blocks share one namespace;
- a ``console`` block holds ``$ qrgap ...``, ``$ python SCRIPT ...`` or ``$ cat FILE``, each with
  its output, messages included. A command may end in ``> FILE`` or go on after a backslash. One
  that fails must show its "Error:", or be followed by ``$ echo $?``;
- a block that opens like ``toml title="drug.toml"`` is saved under that name.

In a console block, ``...`` stands for part of a line or, on a line of its own, for any lines.
"""

import doctest
import inspect
import math
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import click
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qrgap
from qrgap.cli import progress
from qrgap.cli.main import cli
from support import FULL, Definition, controller_of
from support.exact import moves
from support.pages import COMPILING, PAGES, PAPER, shows
from support.supply import supply_optimum

ROOT = Path(__file__).resolve().parent.parent
# Optima from a separate program. The two lead-time examples are large, and are only read here.
KNOWN = {
    "backorders": 11.229029164181938,
    "batches": 59.315342788441306,
    "lost-sales": 18.98531443812181,
}
EXAMPLES = {path: qrgap.load_model(path) for path in sorted(ROOT.glob("examples/*.toml"))}
MODELS = [
    path for path, model in EXAMPLES.items() if isinstance(model, qrgap.Model) and model.is_simple
]
FENCE = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.MULTILINE)
LAUNCHERS = (["qrgap"], ["python3", "run.py"])


def short(path):
    return path.relative_to(ROOT).as_posix()


@click.command(context_settings={"ignore_unknown_options": True}, add_help_option=False)
@click.argument("arguments", nargs=-1)
def python(arguments):
    with mock.patch.object(sys, "argv", list(arguments)):
        runpy.run_path(arguments[0], run_name="__main__")


def execute(words):
    """Return a command's exit status, and what it puts on the screen."""
    if words[0] == "cat":
        return 0, "".join(Path(name).read_text(encoding="utf-8-sig") for name in words[1:])
    target = None
    if words[-2:-1] == [">"]:
        *words, _, target = words
    skip = next((len(each) for each in LAUNCHERS if words[: len(each)] == each), 0)
    assert skip or words[0] in ("python", "python3"), f"The tests cannot run {words[0]}."
    result = CliRunner().invoke(
        cli if skip else python, words[skip or 1 :], prog_name="qrgap", catch_exceptions=False
    )
    if target:
        Path(target).write_bytes(result.stdout_bytes)
    return result.exit_code, COMPILING.sub("", result.stderr if target else result.output)


def run_console(block, place):
    before, *parts = COMMAND.split(block)
    assert not before, f"{place}: a console block starts with a $ command."
    commands, status = [text.replace("\\\n", " ") for text in parts[::2]], 0
    for command, expected, following in zip(
        commands, parts[1::2], [*commands[1:], ""], strict=True
    ):
        if command == "echo $?":
            status, actual = 0, str(status)
        else:
            status, actual = execute(shlex.split(command, comments=True))
        assert shows(expected, actual), f"{place}: $ {command}\nprints\n{actual}\nnot\n{expected}"
        failure_is_shown = "Error:" in expected or following == "echo $?"
        assert status == 0 or failure_is_shown, f"{place}: $ {command}\nfails:\n{actual}"


def run_doctest(block, namespace, name, line=0):
    test = doctest.DocTestParser().get_doctest(block, {}, name, name, line)
    assert test.examples, f"{name}:{line}: a pycon block holds >>> examples."
    test.globs, report = namespace, []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


def run_page(text, name):
    namespace = {}
    for found in FENCE.finditer(text):
        language, options, block = found.groups()
        line = text.count("\n", 0, found.start()) + 1
        if title := re.search(r'title="([^"]+)"', options):
            Path(title[1]).write_text(block, encoding="utf-8")
        elif language == "pycon":
            run_doctest(block, namespace, name, line)
        elif language == "console" and not block.startswith(PAPER):
            run_console(block, f"{name}:{line}")


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    found = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [link for link in found if not re.match(r"[a-z]+:", link)]


def broken_links(page):
    broken = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists():
            broken.append(link)
        elif anchor and target.suffix == ".md":
            titles = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            if anchor not in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]:
                broken.append(link)
    return broken


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # Whether progress is shown depends on the machine's speed.
    monkeypatch.setattr(progress, "_QUIET_SECONDS", math.inf)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_examples_print_what_the_page_shows(page, scratch):
    run_page(page.read_text(encoding="utf-8"), short(page))


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_the_readme_lists_every_page():
    listed = {link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert {short(page) for page in ROOT.glob("docs/*.md")} <= listed


def test_the_reference_lists_every_command_name_and_field():
    quoted = re.findall(r"`([^`]+)`", prose(ROOT / "docs/reference.md"))
    assert {text.split()[1] for text in quoted if text.startswith("qrgap ")} >= set(cli.commands)
    model = qrgap.load_model(ROOT / "examples/small.toml")
    result = qrgap.result_dict(qrgap.compare(model, ["naive"]), explain=True, derivatives=True)
    entries = result, result["optimal"], result["best_qr"], *result["policies"]
    fields = {*result["best_qr"]["parts"]}.union(*entries)
    assert fields - set(quoted) == set()


def test_the_table_that_lays_out_the_sites_reference_has_each_public_name_once():
    table = prose(ROOT / "docs/reference.md").split("\n## Python\n")[1].split("\n## ")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(qrgap.__all__)


@pytest.mark.skipif(not FULL, reason="It takes 20 s, and needs the docs extra.")
def test_the_site_has_every_name_and_no_link_that_fails_offline(tmp_path):
    assert pytest.importorskip("docs.site.build").build(tmp_path) == 0
    pages = {page: page.read_text("utf-8") for page in tmp_path.rglob("*.html")}
    everything = "".join(pages.values())
    assert [name for name in qrgap.__all__ if f'id="qrgap.{name}"' not in everything] == []
    assert "<munder>" in pages[tmp_path / "docs/method.html"]
    for page, text in pages.items():
        for tag, link in set(re.findall(r'<(a|link|script|img)\b[^>]* (?:href|src)="(.*?)"', text)):
            if tag != "a" or not link.startswith("https:"):
                name, _, anchor = link.partition("#")
                target = (page.parent / name.partition("?")[0]).resolve() if name else page
                assert target.exists(), (page, link)
                assert not anchor or f'id="{anchor}"' in pages[target], (page, link)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {qrgap.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_table_of_gaps_is_what_its_script_prints():
    page = (ROOT / "examples/README.md").read_text(encoding="utf-8")
    status, table = execute(["python", str(ROOT / "examples/gap_table.py")])
    assert status == 0 and page.endswith(f"\n\n{table}")


def test_the_package_docstring_is_true():
    run_doctest(qrgap.__doc__, {}, "qrgap")


@pytest.mark.parametrize("name", qrgap.__all__)
def test_every_public_name_has_an_example_that_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(qrgap, name)
    text = inspect.getdoc(public)
    assert "\nExamples\n--------\n" in text
    run_doctest(text, {}, name)
    if inspect.isfunction(public):
        parameters = text.partition("\nParameters\n")[2].partition("\n\n")[0]
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[^\s:][^:\n]*", parameters, re.M)))
        assert set(listed) == set(inspect.signature(public).parameters)


def chain_cost(model, policy):
    """Solve the Poisson equation of the tests' own chain, with the gain as the first unknown."""
    spec = Definition(model)
    listed = moves(spec, *controller_of(model, policy))
    index = {state: number for number, state in enumerate(listed)}
    system, costs = sparse.lil_array((len(index), len(index))), np.zeros(len(index))
    for state, row in index.items():
        costs[row] = spec.keeping * state[0] + sum(move[0] * move[2] for move in listed[state])
        for rate, to, *_ in listed[state]:
            system[row, row] += float(rate)
            system[row, index[to]] -= float(rate)
    system[:, 0] = 1.0
    return spsolve(system.tocsc(), costs)[0]


@pytest.mark.parametrize("path", MODELS, ids=short)
def test_every_example_model_solves_to_the_default_width(path):
    optimal = qrgap.solve(model := qrgap.load_model(path))
    # The cost is clipped into its bounds, so they are held to a cost that is found without them.
    independent = chain_cost(model, optimal.policy)
    assert optimal.lower_bound * (1 - 1e-11) <= independent <= optimal.upper_bound * (1 + 1e-11)
    assert optimal.upper_bound - optimal.lower_bound <= 1e-9 * optimal.cost


@pytest.mark.parametrize("name", [*KNOWN, "fill-rate"])
def test_an_example_with_stock_outs_or_batches_has_its_known_optimum(name):
    model = EXAMPLES[ROOT / f"examples/{name}.toml"]
    assert qrgap.solve(model).cost == pytest.approx(KNOWN.get(name) or supply_optimum(model), 1e-8)


@pytest.mark.parametrize(
    "page",
    [
        "```pycon\n>>> 1 + 1\n3\n```",
        "```pycon\n1 + 1\n```",
        "```console\n$ qrgap --version\nqrgap 0.0.0\n```",
        "```console\n$ qrgap --version\n```",
        "```console\n$ qrgap --help\nUsage: ...\n```",
        "```console\n$ qrgap solve missing.toml\n...\n```",
        "```console\n$ qrgap solve missing.toml\n...\n$ echo $?\n0\n```",
        "```console\n$ make\n```",
    ],
)
def test_a_false_example_is_caught(page, scratch):
    with pytest.raises(AssertionError):
        run_page(page, "page")


def test_blocks_share_files_and_names(scratch):
    page = (
        '```python title="six.py"\nprint(6)\n```\n'
        "```console\n$ python six.py \\\n  > six.txt\n$ cat six.txt\n6\n```\n"
        "```pycon\n>>> from pathlib import Path\n```\n"
        "```pycon\n>>> Path('six.txt').rename('done.txt').name\n'done.txt'\n```\n"
    )
    run_page(page, "page")
    assert (scratch / "done.txt").read_text().strip() == "6"


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A (b)\n[1](page.md#a-b) [2](#c) [3](gone.md) [4](https://example.org)\n")
    assert broken_links(page) == ["#c", "gone.md"]
