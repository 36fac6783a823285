"""``qrgap export``."""

from __future__ import annotations

from typing import Any

import click

from qrgap.cli.options import (
    POLICY_HELP,
    max_stock_option,
    output_option,
    policy_or_search,
    takes_model,
    top_up_option,
)
from qrgap.cli.progress import working
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem


@click.command("export", short_help="The MDP, or a policy's chain, for other tools.")
@takes_model
@output_option("--output", (".npz", ".drn", ".mtx", ".csv"), "The file to write.", required=True)
@click.option(
    "--policy", "policies", multiple=True, metavar="P", help=f"For .mtx and .csv. {POLICY_HELP}"
)
@top_up_option
@max_stock_option
@click.option("--unit-steps", is_flag=True, help="Add orders unit by unit: a far smaller MDP.")
def command(
    model: AnySystem, output: str, policies: tuple[str, ...], top_up: bool, **settings: Any
) -> None:
    """Write the model for another tool. The extension chooses what is written.

    \b
      .npz  the uniformized MDP for pymdptoolbox, with state and action labels
      .drn  the same MDP for Storm
      .mtx  a policy's generator (by default the optimal one's), as Matrix Market
      .csv  a policy's orders, probability and relative value in each state

    \b
    Examples:
      qrgap export drug.toml --output drug.npz
      qrgap export drug.toml --output drug.drn --unit-steps
      qrgap export drug.toml --policy 20,300,250 --output states.csv
    """
    from qrgap.io.formats.exports import export

    if len(policies) > 1:
        raise InputError("A file holds one policy. Give at most one --policy.")
    with working(ticking=True) as status:
        policy = policy_or_search(model, policies[0], top_up, status)[1] if policies else None
        try:
            description = export(model, output, policy, **settings)
        except LimitError as error:
            raise LimitError(str(error).replace("unit steps", "--unit-steps")) from None
    click.echo(f"Wrote {printable(output)}. {description}", err=True)
