"""``qrgap verify``."""

from __future__ import annotations

import click

from qrgap.cli.options import check_not_output, output_option
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.writing.atomic import write_text


@click.command("verify", short_help="Re-prove a certificate in exact arithmetic.")
@click.argument("certificate", metavar="FILE", required=False)
@output_option("--save-verifier", (".py",), "Write the verifier: one file that needs only Python.")
def command(certificate: str | None, save_verifier: str | None) -> None:
    """Re-prove every bound and gap in a certificate, in exact arithmetic.

    \b
    Examples:
      qrgap solve drug.toml --certificate proof.json
      qrgap verify proof.json
      qrgap verify --save-verifier verifier.py
      python -I verifier.py proof.json

    Exit status: 0 all is proved, 1 a claim is not proved, 2 the file is malformed.
    """
    from qrgap.io.formats.certificates import verify
    from qrgap.validation.verifier.single_file import single_file_source

    if certificate is None and save_verifier is None:
        raise InputError("No certificate is given. Name a file written by solve --certificate.")
    if certificate is not None:
        check_not_output(certificate)
    if save_verifier is not None:
        write_text(save_verifier, single_file_source())
    if certificate is not None:
        click.echo(verify(certificate))
