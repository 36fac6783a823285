"""``qrgap solve``.

A *rule* is a (Q1,Q2,R1) policy, and a policy's *gap* is its cost over the optimal cost, less 1. A
`Comparison` has the optimum and each policy's gap, and its *view* has those figures in the form
that outputs read.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import (
    Command,
    best_qr_option,
    checked_policy,
    iteration_options,
    json_option,
    output_option,
    policies_option,
    search_options,
    takes_model,
)
from qrgap.cli.progress import StatusLine, working
from qrgap.cli.showing import captions_option, check_captions, width_option
from qrgap.cli.so_far import ResultPrinter, printing
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError, QRGapError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.ctmc.systems.model import checked_model
from qrgap.io.formats.documents import DOCUMENT_EXTENSIONS, FIGURE_EXTENSIONS, to_json
from qrgap.io.writing.widths import inches

if TYPE_CHECKING:
    from qrgap.ctmc.policy import Policy
    from qrgap.policies.comparison import Comparison
    from qrgap.policies.view import ResultView

PLOT_KINDS = ("policy", "gap", "distribution", "costs", "bounds")


def _plot_options(command: Command) -> Command:
    """Give `command` a `plot`, a `plot_kind`, a `width` and `captions`."""
    kinds = click.Choice(PLOT_KINDS, case_sensitive=False)
    kind = click.option("--plot-kind", type=kinds, help="What --plot draws. By default policy.")
    file = output_option("--plot", FIGURE_EXTENSIONS, "Draw the result: .svg, .png or .pdf.")
    return file(kind(width_option(captions_option(command))))


@click.command("solve", short_help="The optimum, the best rule, and gaps.")
@takes_model
@policies_option
@search_options
@best_qr_option
@click.option("--explain", is_flag=True, help="Split each gap by phase and kind of mistake.")
@click.option("--derivatives", is_flag=True, help="Differentiate costs by each rate and cost.")
@iteration_options
@json_option
@output_option(
    "--save-policy",
    DOCUMENT_EXTENSIONS,
    "Write the optimal policy, or the one --policy given, as .toml or .json.",
)
@output_option("--certificate", (), "Write a JSON proof of the bounds, for qrgap verify.")
@_plot_options
def command(
    model: AnySystem,
    policies: tuple[str, ...],
    explain: bool,
    derivatives: bool,
    as_json: bool,
    save_policy: str | None,
    certificate: str | None,
    plot: str | None,
    plot_kind: str | None,
    width: str | None,
    captions: bool,
    **settings: Any,
) -> None:
    """Find the least cost of any policy, the best (Q1,Q2,R1) rule, and each policy's gap.

    MODEL is a TOML or JSON file. Flags give its keys too, and win over the file. It may also be
    FILE.py[:NAME], for a system or its builder. Ctrl-C prints the result so far, marked as not
    proved.

    \b
    Examples:
      qrgap solve --demand-rate 720 --disruption-rate 9 --recovery-rate 12 \\
                  --holding-cost 1 --secondary-fixed-cost 1000
      qrgap solve drug.toml --policy 20,300,250 --explain
      qrgap solve drug.toml --save-policy plan.toml
      qrgap solve drug.toml --disruption-rate 18 --policy plan.toml --json
    """
    from qrgap.policies.comparison import compare
    from qrgap.policies.search.best_rule import NoRule

    if save_policy is not None and len(policies) > 1:
        raise InputError("--save-policy writes one policy. Give at most one --policy with it.")
    # Refuse, before any solving, a system that lacks what these two options need.
    if derivatives:
        checked_model(model)
    if plot_kind == "costs":
        qr_terms_of(model)
    has_files = (save_policy, certificate, plot) != (None, None, None)
    comparison: Comparison | None = None

    def result_so_far() -> str | None:
        """Return what Ctrl-C prints, or None if the optimum is not yet proved."""
        if comparison is not None:
            return _unfinished_text(comparison, as_json)
        if (standing := status.standing) is None:
            return None
        status.say("Preparing the result so far. Press Ctrl-C again to go without it.")
        return _unfinished_text(standing.so_far(), as_json)

    with working(ticking=True) as status, printing(status, has_files, result_so_far) as printer:
        labelled = [checked_policy(model, text, settings["top_up"]) for text in policies]
        _check_plot(plot, plot_kind, width, captions, labelled, settings["best_qr"])
        try:
            comparison = compare(model, labelled, progress=status, **settings)
        except (ConvergenceError, LimitError, MemoryError, NoRule):
            # The optimum, and all else that was finished before the step that failed.
            if status.standing is not None:
                printer.print(_unfinished_text(status.standing.so_far(), as_json))
            raise
        try:
            if as_json:
                _print_json(printer, comparison, explain, derivatives)
            else:
                # Each part is printed at once, so that a failure in a later one does not lose it.
                for index, part in enumerate(_result_sections(comparison, explain, derivatives)):
                    printer.print(f"\n{part}\n" if index else f"{part}\n")
                    status.resume()
        finally:
            status.clear()
            # The stack runs these last to first, each whether or not an earlier one failed.
            with contextlib.ExitStack() as writes:
                if plot is not None:
                    writes.callback(_write_plot, comparison, plot, plot_kind, width, captions)
                if certificate is not None:
                    writes.callback(_write_certificate, comparison, certificate, status)
                if save_policy is not None:
                    writes.callback(_write_policy, comparison, save_policy)


def _unfinished_text(comparison: Comparison, as_json: bool) -> str:
    """Return what is printed of a run that did not end."""
    from qrgap.io.formats.results import view_dict
    from qrgap.policies.comparison import view_of

    if as_json:
        return to_json(view_dict(replace(view_of(comparison), interrupted=True)))
    return f"{comparison}\n"


def _print_json(
    printer: ResultPrinter, comparison: Comparison, explain: bool, derivatives: bool
) -> None:
    """Print the result as JSON. If explanations or derivatives fail, the rest is still printed.

    If there is no memory even for the rest, the costs go to standard error.
    """
    from qrgap.io.formats.results import result_dict
    from qrgap.policies.comparison import view_of
    from qrgap.policies.text.summary import costs_card

    try:
        result = result_dict(comparison, explain=explain, derivatives=derivatives)
    except (QRGapError, MemoryError):
        try:
            printer.print(to_json(result_dict(comparison)))
        except MemoryError:
            click.echo(costs_card(view_of(comparison)).text(), err=True)
        raise
    printer.print(to_json(result))


def _result_sections(comparison: Comparison, explain: bool, derivatives: bool) -> Iterator[str]:
    """Yield the result, and then each further part that was asked for as soon as it is known."""
    from qrgap.policies.comparison import view_of

    yield str(comparison)
    if explain:
        yield from _explanations(view_of(comparison))
    if derivatives:
        yield from _derivatives(view_of(comparison))


def _explanations(view: ResultView) -> Iterator[str]:
    """Yield each policy's mistakes, or why there is no gap to explain."""
    from qrgap.policies.explanation import explain, explanation_text
    from qrgap.policies.text.figures import MISSES

    for gap in view.distinct_gaps:
        if gap.meets_target:
            yield explanation_text(gap.label, explain(view.optimum.system, gap.policy))
        else:
            yield f"{printable(gap.label)} {MISSES}, so it has no gap to explain."
    if not view.distinct_gaps:
        if view.record.fill_rate_target is not None and view.no_rule_reason:
            yield "There is no gap to explain. Add a --policy that meets the target."
        elif view.record.rule is None or view.no_rule_reason:
            yield "There is no gap to explain. Add a --policy."
        else:
            yield "There is no gap to explain. Add a --policy, or leave out --no-best-qr."


def _derivatives(view: ResultView) -> Iterator[str]:
    """Yield the table of each cost's slopes, and any warning about it."""
    from qrgap.policies.derivatives import derivatives, derivatives_text

    optimum, model = view.optimum, view.optimum.system
    columns = {gap.label: derivatives(model, gap.policy) for gap in view.distinct_gaps}
    printed = derivatives(model, optimum.simplest_policy)
    yield derivatives_text(derivatives(model), printed, columns, optimum.is_mixed)
    if optimum.limited_by_rounding and not optimum.is_tight:
        yield "Do not quote the derivatives of a cost that rounding leaves as a range."


def _write_certificate(comparison: Comparison, path: str, status: StatusLine) -> None:
    """Write a certificate, with its warnings as notes."""
    from qrgap.io.formats.certificates import save_certificate

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
        save_certificate(comparison, path)
    for notice in notices:
        status.note(printable(str(notice.message)))


def _write_policy(comparison: Comparison, path: str) -> None:
    """Write the one policy that was given, or else the optimal policy."""
    from qrgap.io.formats.policies import save_policy
    from qrgap.policies.kinds.functions import FunctionPolicy
    from qrgap.policies.optimal import optimum_view
    from qrgap.policies.text.caveats import which_policy

    optimum = optimum_view(comparison.optimal)
    if comparison.policies and (policy := comparison.policies[0].policy) is not optimum.policy:
        save_policy(policy, path, optimum.system if isinstance(policy, FunctionPolicy) else None)
        return
    save_policy(optimum.simplest_policy, path)
    if which := which_policy(optimum):
        click.echo(f"Wrote {printable(path)}. {which}", err=True)


def _check_plot(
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


def _write_plot(
    comparison: Comparison, plot: str, kind: str | None, width: str | None, captions: bool
) -> None:
    """Draw and save the plot, and print any text that was left to its caption."""
    from qrgap.plots.canvas import save_figure
    from qrgap.plots.kinds import PLOTS

    figure = PLOTS[kind or PLOT_KINDS[0]](comparison, width=width, captions=captions)
    if remark := save_figure(figure, plot):
        click.echo(remark, err=True)
