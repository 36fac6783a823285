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
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.files.documents import DOCUMENT_EXTENSIONS, to_json

if TYPE_CHECKING:
    from qrgap.policies.comparison import Comparison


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

    if save_policy is not None and len(policies) > 1:
        raise InputError("--save-policy writes one policy. Give at most one --policy with it.")
    if derivatives or plot_kind == "costs":
        checked_model(model)
    has_files = (save_policy, certificate, plot) != (None, None, None)
    with working(ticking=True) as status, SoFar(status, as_json, has_files).on_ctrl_c() as so_far:
        labelled = [checked_policy(model, text, settings["top_up"]) for text in policies]
        check_plot(plot, plot_kind, width, labelled, settings["best_qr"])
        comparison = so_far.comparison = compare(model, labelled, progress=status, **settings)
        try:
            if as_json:
                from qrgap.writing.results import result_dict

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
                    writes.callback(write_plot, comparison, plot, plot_kind, width)
                if certificate is not None:
                    writes.callback(_certify, comparison, certificate, status)
                if save_policy is not None:
                    writes.callback(_save, comparison, save_policy)


def _parts(comparison: Comparison, explain: bool, derivatives: bool) -> Iterator[str]:
    from qrgap.policies import derivatives as slopes
    from qrgap.policies import explanation
    from qrgap.policies.text import service, summary

    model, optimal = comparison.model, comparison.optimal
    yield str(comparison)
    gaps = {summary.policy_label(gap): gap for gap in summary.distinct_gaps(comparison)}
    policies = {label: gap.policy for label, gap in gaps.items()}
    if explain:
        for label, gap in gaps.items():
            if gap.meets_target:
                yield summary.explanation_text(label, explanation.explain(model, gap.policy))
            else:
                yield f"{printable(label)} {summary.MISSES}, so it has no gap to explain."
        if not policies and comparison.no_rule_reason:
            yield "There is no gap to explain. Add a --policy that meets the target."
        elif not policies:
            yield "There is no gap to explain. Add a --policy, or leave out --no-best-qr."
    if derivatives:
        columns = {label: slopes.derivatives(model, policy) for label, policy in policies.items()}
        printed = slopes.derivatives(model, optimal.reorder_policy or optimal.policy)
        mixed = service.is_mixed(optimal)
        yield summary.derivatives_text(slopes.derivatives(model), printed, columns, mixed)
        if optimal.limited_by_rounding and not summary.is_tight(optimal):
            yield "Do not quote the derivatives of a cost that rounding leaves as a range."


def _certify(comparison: Comparison, path: str, status: StatusLine) -> None:
    from qrgap.files.certificates import save_certificate

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
        save_certificate(comparison, path)
    for notice in notices:
        status.note(printable(str(notice.message)))


def _save(comparison: Comparison, path: str) -> None:
    from qrgap.files.policies import save_policy
    from qrgap.policies.kinds.functions import FunctionPolicy
    from qrgap.policies.text.service import which_policy

    policy: Any = (
        comparison.policies[0].policy if comparison.policies else comparison.optimal.policy
    )
    is_optimal = policy is comparison.optimal.policy
    policy = comparison.optimal.reorder_policy or policy if is_optimal else policy
    save_policy(policy, path, comparison.model if isinstance(policy, FunctionPolicy) else None)
    if is_optimal and (which := which_policy(comparison.optimal)):
        click.echo(f"Wrote {printable(path)}. {which}", err=True)
