"""``qrgap solve``."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import (
    best_qr_option,
    checked_policy,
    iteration_options,
    json_option,
    output_option,
    policies_option,
    search_options,
    takes_model,
)
from qrgap.cli.plotting import check_plot, plot_options, write_plot
from qrgap.cli.progress import StatusLine, working
from qrgap.cli.so_far import SoFar
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError, QRGapError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.io.formats.documents import DOCUMENT_EXTENSIONS, to_json

if TYPE_CHECKING:
    from qrgap.policies.comparison import Comparison
    from qrgap.policies.view import ResultView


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
@plot_options
def command(
    model: Model,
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

    MODEL is a TOML or JSON file. Flags give its keys too, and win over the file. Ctrl-C prints
    the result so far, marked as not proved.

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
    if derivatives or plot_kind == "costs":
        checked_model(model)
    has_files = (save_policy, certificate, plot) != (None, None, None)
    with working(ticking=True) as status, SoFar(status, as_json, has_files).on_ctrl_c() as so_far:
        labelled = [checked_policy(model, text, settings["top_up"]) for text in policies]
        check_plot(plot, plot_kind, width, captions, labelled, settings["best_qr"])
        try:
            comparison = so_far.comparison = compare(model, labelled, progress=status, **settings)
        except (ConvergenceError, LimitError, MemoryError, NoRule):
            so_far.print_what_is_finished()
            raise
        try:
            if as_json:
                from qrgap.io.formats.results import result_dict

                try:
                    result = result_dict(comparison, explain=explain, derivatives=derivatives)
                except (QRGapError, MemoryError):
                    so_far.print(to_json(result_dict(comparison)))
                    raise
                so_far.print(to_json(result))
            else:
                # Each part is printed at once, so that a failure in a later one does not lose it.
                for index, part in enumerate(_parts(comparison, explain, derivatives)):
                    so_far.print(f"\n{part}\n" if index else f"{part}\n")
                    status.resume()
        finally:
            status.clear()
            # The stack runs these last to first, each whether or not an earlier one failed.
            with contextlib.ExitStack() as writes:
                if plot is not None:
                    writes.callback(write_plot, comparison, plot, plot_kind, width, captions)
                if certificate is not None:
                    writes.callback(_certify, comparison, certificate, status)
                if save_policy is not None:
                    writes.callback(_save, comparison, save_policy)


def _parts(comparison: Comparison, explain: bool, derivatives: bool) -> Iterator[str]:
    """Yield the result, and then each further part that was asked for as soon as it is known."""
    from qrgap.policies.comparison import view_of

    yield str(comparison)
    if explain:
        yield from _explanations(view_of(comparison))
    if derivatives:
        yield from _derivatives(view_of(comparison))


def _explanations(view: ResultView) -> Iterator[str]:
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
    from qrgap.policies.derivatives import derivatives, derivatives_text

    optimum, model = view.optimum, view.optimum.system
    columns = {gap.label: derivatives(model, gap.policy) for gap in view.distinct_gaps}
    printed = derivatives(model, optimum.simplest_policy)
    yield derivatives_text(derivatives(model), printed, columns, optimum.is_mixed)
    if optimum.limited_by_rounding and not optimum.is_tight:
        yield "Do not quote the derivatives of a cost that rounding leaves as a range."


def _certify(comparison: Comparison, path: str, status: StatusLine) -> None:
    from qrgap.io.formats.certificates import save_certificate

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
        save_certificate(comparison, path)
    for notice in notices:
        status.note(printable(str(notice.message)))


def _save(comparison: Comparison, path: str) -> None:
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
