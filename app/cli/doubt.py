"""``qrgap doubt``: what a (Q1,Q2,R1) rule loses because its model's rates are estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from qrgap.cli.fit import report_reading, takes_fit
from qrgap.cli.options import (
    POLICY_HELP,
    json_option,
    model_flags,
    number_option,
    parse_policy,
    time_limit_option,
)
from qrgap.cli.progress import working
from qrgap.io.formats.documents import to_json

if TYPE_CHECKING:
    from qrgap.records.fitting import Estimates


@click.command("doubt", short_help="What a rule loses because the rates are estimates.")
@takes_fit
@click.option("--policy", metavar="P", default="best-qr", help=f"{POLICY_HELP} Default: best-qr.")
@number_option("--draws", "N", "Default: 400, or 40 with lead times, stock-outs, batches or packs.")
@number_option("--seed", "N", "The same seed gives the same draws.", "0")
@time_limit_option("Of each search for a rule. Default: 60.")
@json_option
@model_flags
def command(
    estimates: Estimates,
    drug: str | None,
    base: str | None,
    keys: dict[str, object],
    policy: str,
    draws: int | None,
    seed: int,
    time_limit: float | None,
    as_json: bool,
) -> None:
    """Estimate how a rule's gap is spread over the plausible rates, and find a rule that hedges.

    SHORTAGES and the options that read it are as for qrgap fit. The rule is chosen at the
    estimates, and then tested in many models whose rates are drawn from those that the records
    allow. A rate that is given as a flag is taken as exact. Give times and costs in years.

    \b
    Example:
      qrgap doubt shortages.csv --from 2016-01-01 --to 2024-01-01 --by drug --drug Heparin \\
                  --demand-rate 720 --holding-cost 1 --secondary-fixed-cost 1000
    """
    from qrgap.records.doubting import estimate_gaps

    notes: list[str] = []  # Held back, so that an error is printed without them.
    with working() as status:
        settings = parse_policy(policy), draws, seed, time_limit
        result = estimate_gaps(estimates, drug, base, keys, *settings, status.show, notes.append)
    report_reading(estimates, notes, in_full=False)
    click.echo(to_json(result.to_dict()).rstrip() if as_json else str(result))
