#!/usr/bin/env python3
"""Run qrgap from this checkout, in a virtual environment (.venv) that is set up on first use.

python3 run.py solve examples/medium.toml    any qrgap command
python3 run.py setup                         only install what the next two need
python3 run.py test [PYTEST ARGUMENTS]       the tests
python3 run.py lint                          ruff and mypy
python3 run.py docs                          the manual as a site, in build/manual
python3 run.py benchmark [ARGUMENTS]         qrgap beside its peers
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
IS_WINDOWS = os.name == "nt"
PYTHON = str(ENVIRONMENT / ("Scripts/python.exe" if IS_WINDOWS else "bin/python"))
PACKAGES = ("app", "ctmc", "mdp", "policies", "validation")
EXTRAS = {
    "setup": "dev",
    "test": "dev",
    "lint": "dev",
    "docs": "docs",
    "benchmark": "benchmark",
    "crosscheck": "peers",
}


def source_state() -> str:
    """Return a text that changes whenever qrgap must be installed again."""
    # A strict editable install links each file, so it must be renewed when one is added.
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*"))
    files = sorted(path for path in paths if path.is_file() and "__pycache__" not in path.parts)
    lines = [(ROOT / "pyproject.toml").read_text(encoding="utf-8"), *map(str, files)]
    if IS_WINDOWS:
        # There the links are hard links or copies, which keep the old code when git or an editor
        # replaces a file.
        lines += [str(path.stat().st_mtime_ns) for path in files]
    return "\n".join(lines)


def run_to_its_end(command: list[str], folder: Path | None = None) -> int:
    """Return a command's exit status. After Ctrl-C, which it gets too, let it print its result."""
    child = subprocess.Popen(command, cwd=folder)
    try:
        return child.wait()
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # A second Ctrl-C is for the command alone.
        child.wait()
        raise


def install(extra: str | None) -> None:
    """Install qrgap in editable mode, unless nothing that bears on that has changed."""
    state = source_state()
    stamp = ENVIRONMENT / f"installed-{extra or 'plain'}.txt"
    if stamp.exists() and stamp.read_text(encoding="utf-8") == state and (ROOT / "build").exists():
        return
    print("Setting up .venv. The first time takes a minute or two.", file=sys.stderr)
    if not stamp.exists() and not any(ENVIRONMENT.glob("installed-*.txt")):
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=not IS_WINDOWS)
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(
                f"{ENVIRONMENT} could not be set up: {error}. Check that the folder is writable "
                "and that Python has its venv module (on Debian and Ubuntu, python3-venv)."
            )
    target = f"{ROOT}[{extra}]" if extra else str(ROOT)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    strict = ["--config-settings", "editable_mode=strict"]
    if subprocess.call([*pip, "--editable", target, *strict], stdout=sys.stderr):
        sys.exit("The installation failed. pip's reason is above.")
    # pip would make bytecode on one core, and spend half of that time on the libraries' own tests.
    libraries = [*ENVIRONMENT.glob("lib/*/site-packages"), *ENVIRONMENT.glob("Lib/site-packages")]
    folders = [str(folder) for folder in (*libraries, ROOT / "build")]
    skipped = r"site-packages.*[/\\]tests[/\\]"
    subprocess.call([PYTHON, "-m", "compileall", "-qq", "-j0", "-x", skipped, *folders])
    stamp.write_text(state, encoding="utf-8")


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("qrgap needs Python 3.11 or later.")
    job, rest = (arguments[0], arguments[1:]) if arguments else ("", [])
    install(EXTRAS.get(job))
    tools: dict[str, list[list[str]]] = {
        "setup": [],
        "test": [["pytest", "--numprocesses", "auto", "--dist", "worksteal", *rest]],
        "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]],
        "docs": [["docs.site.build"]],
        "benchmark": [["benchmarks", *rest]],
    }
    if job not in tools:
        command = [PYTHON, "-P", "-m", "qrgap", *arguments]
        return run_to_its_end(command) if IS_WINDOWS else os.execv(PYTHON, command)
    return sum(run_to_its_end([PYTHON, "-m", *tool], ROOT) != 0 for tool in tools[job]) > 0


if __name__ == "__main__":
    try:
        sys.exit(int(main(sys.argv[1:])))
    except KeyboardInterrupt:
        sys.exit(130)
