"""Ways to run the command line, for the tests of every command.

`cli` runs it in this process, and `process` in a new one. Both work in the test's own empty folder.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from click.testing import CliRunner

from qrgap.cli.main import cli as command
from support import paper_model


def _no_constant(name):
    raise AssertionError(f"{name} is not JSON")


@dataclass(frozen=True)
class Run:
    """How a command ended."""

    status: int
    out: str
    err: str


class Cli:
    """Runs ``qrgap ARGUMENTS``. An exception that would be a traceback fails the test."""

    def __call__(self, *arguments):
        ended = CliRunner().invoke(
            command, list(map(str, arguments)), prog_name="qrgap", catch_exceptions=False
        )
        return Run(ended.exit_code, ended.stdout, ended.stderr)

    def text(self, *arguments):
        """Return the output of a command that must succeed."""
        run = self(*arguments)
        assert run.status == 0, run.err
        return run.out

    def json(self, *arguments):
        """Return the output with ``--json``, which must be strict JSON and nothing else."""
        return json.loads(self.text(*arguments, "--json"), parse_constant=_no_constant)

    def refusal(self, *arguments):
        """Return the one line with which a command must end, with status 2 and no output."""
        run = self(*arguments)
        assert (run.status, run.out) == (2, ""), run.err
        (line,) = (line for line in run.err.splitlines() if "is compiling" not in line)
        assert line.startswith("Error: ")
        return line.removeprefix("Error: ")

    @staticmethod
    def flags(**changes):
        """Return the flags for `support.paper_model`, with changes that need not be valid.

        None leaves a key out.
        """
        keys = {key: value for key, value in paper_model().to_dict().items() if value}
        if "phases" in changes:
            del keys["disruption_rate"], keys["recovery_rate"]
        flags = []
        for key, value in (keys | changes).items():
            name = key.replace("_", "-")
            if isinstance(value, bool):
                flags.append(f"--{name}" if value else f"--no-{name}")
            elif value is not None:
                flags.append(f"--{name}={json.dumps(value) if isinstance(value, list) else value}")
        return flags


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder):
    return Cli()


@pytest.fixture
def write(folder):
    """A function that writes text, bytes, or other data as JSON, and returns the file's name."""

    def written(name, content):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return name

    return written


@pytest.fixture
def process(folder):
    """A function that starts ``qrgap ARGUMENTS``, or Python `code`, and returns its Popen.

    Other keywords are environment variables. What still runs after the test is ended.
    """
    started = []

    def start(*arguments, code=None, stdout=subprocess.PIPE, **variables):
        program = ["-m", "qrgap"] if code is None else ["-c", code]
        child = subprocess.Popen(
            [sys.executable, "-P", *program, *map(str, arguments)],
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            env=os.environ | variables,
        )
        started.append(child)
        return child

    yield start
    for child in started:
        with child:
            child.kill()


@pytest.fixture
def fixtures():
    """The folder with a file of each format and version."""
    return Path(__file__).with_name("fixtures")


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"
