"""The ``qrgap`` command: its subcommands, and how it ends.

A subcommand imports the solvers only when it runs, so that ``--help`` is quick.
"""

from __future__ import annotations

import contextlib
import gc
import io
import os
import sys

import click

from qrgap import __version__
from qrgap.cli import (
    crosscheck,
    doubt,
    export,
    fit,
    graph,
    paper,
    report,
    show,
    simulate,
    solve,
    store,
    summarize,
    sweep,
    verify,
)
from qrgap.cli.interrupts import end_promptly_on_interrupt
from qrgap.cli.options import dashed
from qrgap.ctmc.inputs.errors import InputError, QRGapError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        """Turn qrgap's errors into one message and an exit status: 2 for bad input, else 1."""
        try:
            return super().invoke(ctx)
        except (QRGapError, MemoryError) as error:
            message = str(error)
            if isinstance(error, MemoryError):
                message = "There is not enough memory. Count stock in larger units, such as packs."
            failure = click.ClickException(message)
            failure.exit_code = 2 if isinstance(error, InputError) else 1  # type: ignore[misc]
            raise failure from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": dashed},
)
@click.version_option(__version__, prog_name="qrgap", message="%(prog)s %(version)s")
def cli() -> None:
    """How far is a (Q1,Q2,R1) rule from optimal? Every answer comes with proved bounds.

    \b
    Examples:
      qrgap solve --demand-rate 720 --disruption-rate 9 --recovery-rate 12 \\
                  --holding-cost 1 --secondary-fixed-cost 1000
      qrgap solve drug.toml --policy 20,300,250 --explain

    Exit status: 0 done, 1 a check failed or no convergence, 2 bad input.
    """


for _module in (
    solve,
    sweep,
    summarize,
    show,
    store,
    verify,
    simulate,
    crosscheck,
    report,
    graph,
    export,
    paper,
    fit,
    doubt,
):
    cli.add_command(_module.command)


def main() -> None:
    """Run the command line as a process of its own."""
    end_promptly_on_interrupt()
    # Figures go only to files. A notebook passes on a backend that may not be installed here.
    os.environ.pop("MPLBACKEND", None)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Redirected results are data, which must not depend on the console's code page.
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    try:
        cli(prog_name="qrgap")
    except OSError as error:
        with contextlib.suppress(OSError):
            click.echo(f"Error: the system refused: {error}.", err=True)
        # At exit Python would try the unwritten output again, and fail with a status of its own.
        sys.stdout = sys.stderr = None
        sys.exit(2)
    finally:
        # The last collections at exit would otherwise walk all of numba's objects.
        gc.freeze()
