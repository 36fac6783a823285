"""The ``--plot``, ``--plot-kind``, ``--width`` and ``--no-captions`` of ``qrgap solve``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from qrgap.cli.options import Command, output_option
from qrgap.cli.showing import captions_option, check_captions, width_option
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.formats.documents import FIGURE_EXTENSIONS
from qrgap.io.writing.widths import inches

if TYPE_CHECKING:
    from qrgap.ctmc.policy import Policy
    from qrgap.policies.comparison import Comparison

KINDS = ("policy", "gap", "distribution", "costs", "bounds")


def plot_options(command: Command) -> Command:
    """Give `command` a `plot`, a `plot_kind`, a `width` and `captions`."""
    kinds = click.Choice(KINDS, case_sensitive=False)
    kind = click.option("--plot-kind", type=kinds, help="What --plot draws. By default policy.")
    file = output_option("--plot", FIGURE_EXTENSIONS, "Draw the result: .svg, .png or .pdf.")
    return file(kind(width_option(captions_option(command))))


def check_plot(
    plot: str | None,
    kind: str | None,
    width: str | None,
    captions: bool,
    policies: Sequence[tuple[str, Policy | str]],
    best_qr: bool,
) -> None:
    """Refuse a plot that cannot be drawn, before the work that it would show."""
    check_captions(plot, captions)
    if plot is None:
        if kind is not None:
            raise InputError("--plot-kind chooses what --plot draws. Add --plot FILE.")
        if width is not None:
            raise InputError("--width is that of a plot. Add --plot FILE.")
        return
    if width is not None:
        inches(width)
    from qrgap.plots.subjects import check_policy_count
    from qrgap.policies.kinds.qr_rule import QRPolicy

    check_policy_count(len(policies))
    rules = (isinstance(policy, str | QRPolicy) and policy != "optimal" for _, policy in policies)
    if kind == "costs" and not best_qr and not any(rules):
        raise InputError(
            "--plot-kind costs needs a rule. Add --policy Q1,Q2,R1, or leave out --no-best-qr."
        )


def write_plot(
    comparison: Comparison, plot: str, kind: str | None, width: str | None, captions: bool
) -> None:
    """Draw and save the plot, and print any text that was left to its caption."""
    from qrgap.plots.canvas import save_figure
    from qrgap.plots.kinds import PLOTS

    figure = PLOTS[kind or KINDS[0]](comparison, width=width, captions=captions)
    if remark := save_figure(figure, plot):
        click.echo(remark, err=True)
