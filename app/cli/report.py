"""``qrgap report``."""

from __future__ import annotations

from typing import Any

import click

from qrgap.cli.options import (
    best_qr_option,
    checked_policy,
    output_option,
    policies_option,
    search_options,
    takes_model,
)
from qrgap.cli.progress import working
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem


@click.command("report", short_help="The answer, plots and graphs on one HTML page.")
@takes_model
@output_option("--output", (".html", ".htm"), "The page to write.", required=True)
@policies_option
@search_options
@best_qr_option
def command(model: AnySystem, output: str, policies: tuple[str, ...], **settings: Any) -> None:
    """Write one page with the answer, the policies in words, plots, graphs and the model.

    The page needs no other file and no network.

    \b
    Examples:
      qrgap report drug.toml --output drug.html
      qrgap report drug.toml --policy 20,300,250 --output drug.html
    """
    from qrgap.plots.subjects import check_policy_count
    from qrgap.policies.comparison import compare
    from qrgap.report.report import save_report

    check_policy_count(len(policies))
    with working(ticking=True) as status:
        labelled = [checked_policy(model, text, settings["top_up"]) for text in policies]
        save_report(compare(model, labelled, progress=status, **settings), output)
    click.echo(f"Wrote {printable(output)}.", err=True)
