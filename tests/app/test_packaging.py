"""What is installed, and what it offers.

An editable install finds files that a wheel would leave out, so no other test would miss them.
"""

import inspect
import pkgutil
import re
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

import qrgap
from support.sources import ROOT, imports

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
BUILD = SETTINGS["tool"]["setuptools"]
HOMES = {package: ROOT / folder for package, folder in BUILD["package-dir"].items()}
FILES = sorted(
    path
    for home in HOMES.values()
    for path in home.rglob("*")
    if path.is_file()
    and not any(part.startswith((".", "__pycache__")) for part in path.relative_to(home).parts)
)
SOURCES = [path for path in FILES if path.suffix == ".py"]
DISTRIBUTIONS = {
    "mdptoolbox": "pymdptoolbox",
    "distributed": "dask",
    "markupsafe": "jinja2",
}


def package_of(folder):
    ((package, home),) = ((p, home) for p, home in HOMES.items() if folder.is_relative_to(home))
    return ".".join((package, *folder.relative_to(home).parts))


PACKAGES = {package_of(path.parent): path.parent for path in SOURCES}


def test_pyproject_lists_exactly_the_folders_with_source():
    assert sorted(BUILD["packages"]) == sorted(PACKAGES)
    assert all((folder / "__init__.py").exists() for folder in PACKAGES.values())
    at_the_top = {path.parent for path in ROOT.glob("*/__init__.py")}
    assert at_the_top - {ROOT / "benchmarks", ROOT / "tests"} == set(HOMES.values())


def test_pyproject_lists_exactly_the_data_files():
    listed = set()
    for package, patterns in BUILD["package-data"].items():
        for pattern in patterns:
            found = set(PACKAGES[package].glob(pattern))
            assert found, f"{pattern} matches nothing in {package}"
            listed |= found
    assert set(FILES) - set(SOURCES) - listed == set()


def test_the_source_distribution_takes_all_that_the_tests_read():
    lines = [line.split() for line in (ROOT / "MANIFEST.in").read_text("utf-8").splitlines()]
    patterns = [word for line in lines if line[0] in ("include", "graft") for word in line[1:]]
    taken = {path.name for pattern in patterns for path in ROOT.glob(pattern)}
    assert taken >= {"benchmarks", "docs", "examples", "tests", "CITATION.cff", "CONTRIBUTING.md"}


def test_every_library_that_is_imported_is_declared():
    project = SETTINGS["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["peers"], *extras["cluster"]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in wanted}
    used = {name.split(".")[0] for path in SOURCES for name in imports(path)}
    libraries = {DISTRIBUTIONS.get(name, name) for name in used - set(sys.stdlib_module_names)}
    # typing_extensions and _typeshed are imported only by type checkers, which bring their own.
    # stormpy is an optional peer that no extra for users may bring in, since it is GPL.
    assert libraries - declared - {"stormpy", "typing_extensions", "_typeshed"} == {"qrgap"}


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_an_intel_mac_is_held_to_the_last_releases_with_its_wheels(
    system, machine, has_wheels
):
    platform = {"sys_platform": system, "platform_machine": machine}
    listed = map(Requirement, SETTINGS["project"]["dependencies"])
    wanted = [each for each in listed if each.marker is None or each.marker.evaluate(platform)]

    def allows(name, version):
        return all(version in each.specifier for each in wanted if each.name == name)

    assert allows("llvmlite", "0.45.1") and allows("numba", "0.62.1")
    assert allows("llvmlite", "0.46.0") == allows("numba", "0.63.0") == has_wheels


def test_dir_lists_every_public_name():
    assert set(qrgap.__all__) <= set(dir(qrgap))


@pytest.mark.parametrize("name", qrgap.__all__)
def test_a_public_name_loads_with_a_docstring(name):
    value = getattr(qrgap, name)
    assert not inspect.ismodule(value)
    assert value.__doc__
    assert not value.__doc__.startswith(f"{name}("), "This is a dataclass's default docstring."


def test_no_module_hides_a_public_name():
    modules = {module.name for module in pkgutil.iter_modules([str(ROOT / "app")])}
    assert not (modules | {home.name for home in HOMES.values()}) & set(qrgap.__all__)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="slove"):
        qrgap.slove  # noqa: B018


def test_help_and_version_import_no_heavy_library(process):
    code = """
import sys
from qrgap.cli.main import cli
for arguments in (["--help"], ["--version"], *([name, "--help"] for name in cli.commands)):
    cli(arguments, standalone_mode=False)
heavy = {"numpy", "numba", "scipy", "pandas", "matplotlib", "networkx", "rich", "jinja2"}
print(sorted(heavy & set(sys.modules)), file=sys.stderr)
"""
    out, err = process(code=code).communicate(timeout=120)
    assert f"qrgap {qrgap.__version__}\n" in out
    assert err == "[]\n"
