"""``qrgap paper``: the tables and figures of Shourabizadeh et al. (2023), recomputed."""

from __future__ import annotations

from pathlib import Path

import click

from qrgap.cli.options import number_option
from qrgap.cli.progress import working
from qrgap.ctmc.inputs.checks import shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.writing.atomic import check_writable


def _made_folder(output: str) -> Path:
    if not output.strip() or "\0" in output:
        raise InputError(f"--output is {shown(output)}. Give the name of a folder.")
    try:
        Path(output).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"--output {shown(output)} cannot be made a folder: {cause}. Choose another place."
        ) from None
    return Path(output)


@click.command("paper", short_help="The paper's tables, figures and audit.")
@click.option("--output", metavar="DIR", required=True, help="The folder to write. Made if absent.")
@click.option(
    "--format",
    "image_format",
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    default="png",
    show_default=True,
    help="Of the figures.",
)
@number_option("--seed", "N", "For the simulations.", "0")
def command(output: str, image_format: str, seed: int) -> None:
    """Recompute Shourabizadeh et al. (2023) on its 72 instances, and audit its printed figures.

    This writes Tables 2 and 3, Figures 2 to 7, tests of Remarks 1 to 10, the gap of Algorithm 1
    under many settings, and simulations with up and down times that are not exponential.

    \b
    Example:
      qrgap paper --output paper
    """
    from qrgap.paper.rebuild import file_names, rebuild

    seed, folder, names = (
        whole("--seed", seed, 0),
        _made_folder(output),
        file_names(image_format),
    )
    for name in names:
        check_writable(folder / name)
    with working() as status:

        def say(text: str) -> None:
            status.clear()
            click.echo(text)

        rebuild(folder, image_format, seed, say, status.show)
    click.echo(
        f"Wrote {len(names)} files to {printable(output)}. Start with summary.txt.", err=True
    )
