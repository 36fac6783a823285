"""``qrgap simulate``."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import (
    check_not_output,
    json_option,
    number_option,
    output_option,
    policies_option,
    policy_for,
    takes_model,
    top_up_option,
)
from qrgap.cli.progress import working
from qrgap.ctmc.inputs.checks import amount, shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import ceiling, floor, number, printable, table
from qrgap.ctmc.systems.model import Model
from qrgap.files.documents import located, to_json
from qrgap.reading.values import parse_number

if TYPE_CHECKING:
    from qrgap.ctmc.decisions import Policy
    from qrgap.reading.observed import Observed
    from qrgap.validation.simulation.durations import Times
    from qrgap.validation.simulation.estimates import Estimate, PolicyEstimate
    from qrgap.validation.simulation.runs import Simulation


@click.command("simulate", short_help="Simulate policies, with confidence intervals.")
@takes_model
@policies_option
@top_up_option
@number_option("--seed", "N", "The same seed gives the same result.", "0")
@number_option(
    "--horizon", "TIME", "The time to average over. By default 20 million events or more."
)
@click.option(
    "--up",
    metavar="TIMES",
    help="How long the supplier stays up: exponential, deterministic, gamma:CV, lognormal:CV or "
    "weibull:CV, with the model's mean; or observed times, as a list, FILE or FILE:COLUMN.",
)
@click.option("--down", metavar="TIMES", help="How long it stays down, as for --up.")
@click.option(
    "--primary-lead",
    metavar="TIMES",
    help="The primary supplier's lead times, in place of the Erlang ones: fixed, or as for --up.",
)
@click.option("--secondary-lead", metavar="TIMES", help="Likewise for the secondary supplier.")
@output_option("--path", (".csv",), "Write the first events of each policy's run, as .csv.")
@number_option("--path-rows", "N", "The rows of --path for each policy.", "10000")
@json_option
def command(
    model: Model,
    policies: tuple[str, ...],
    top_up: bool,
    up: str | None,
    down: str | None,
    primary_lead: str | None,
    secondary_lead: str | None,
    path: str | None,
    path_rows: Any,
    as_json: bool,
    **settings: Any,
) -> None:
    """Estimate a policy's cost by simulating events, with a 95% confidence interval.

    Several policies meet the same outages and demands, and are compared with the first. With no
    --policy, the optimal one is simulated. Times are in the unit of the model's rates.

    \b
    Examples:
      qrgap simulate drug.toml --policy 20,300,250 --seed 1
      qrgap simulate drug.toml --policy best-qr --policy 20,300,250 --down lognormal:2
      qrgap simulate drug.toml --policy 20,300,250 --primary-lead fixed
      qrgap simulate drug.toml --down outages.csv:years --path path.csv
    """
    from qrgap.validation.simulation.runs import simulate
    from qrgap.writing.simulations import simulation_dict, write_paths

    source = click.get_current_context().get_parameter_source("path_rows")
    if path is None and source is not click.core.ParameterSource.DEFAULT:
        raise InputError("--path-rows has no file to fill. Give --path too, as in --path path.csv.")
    given = {"up": up, "down": down, "primary_lead": primary_lead, "secondary_lead": secondary_lead}
    read = {side: found for side, text in given.items() if (found := _observed(side, text))}
    times = {s: read[s].times if s in read else _times(s, text) for s, text in given.items()}
    rows = 0 if path is None else whole("--path-rows", path_rows, 1)
    caught = warnings.catch_warnings(record=True, action="always", category=UserWarning)
    with working() as status, caught as notices:
        run = simulate(
            model,
            [_policy(model, text, top_up) for text in policies or ("optimal",)],
            up=times["up"],
            down=times["down"],
            primary_lead=times["primary_lead"],
            secondary_lead=times["secondary_lead"],
            path=rows,
            progress=lambda share: status.show(f"simulation: {share:.0%} of this run"),
            **settings,
        )
    for notice in notices:
        _note(str(notice.message))
    click.echo(to_json(simulation_dict(run, read)) if as_json else _text(run, read), nl=not as_json)
    if path is not None:
        write_paths(run, path)


def _policy(model: Model, text: str, top_up: bool) -> tuple[str, Policy | str]:
    from qrgap.policies.qr.search import best_qr

    label, policy = policy_for(model, text, top_up)
    if policy == "best-qr" and not top_up:
        return f"{label} without top-up", best_qr(model, top_up=False).policy
    return label, policy


def _note(message: str) -> None:
    click.echo(f"Note: {message}", err=True)


def _parted(text: str) -> tuple[str, str, str]:
    return text.rpartition(":") if ":" in text else (text, "", "")


def _observed(side: str, text: str | None) -> Observed | None:
    """Return the times in FILE or FILE:COLUMN, or None if `text` is neither."""
    from qrgap.reading.observed import load_durations
    from qrgap.validation.simulation.durations import KINDS

    name, _, rest = _parted(text or "")
    if text and name.strip().casefold() not in (*KINDS, "fixed"):
        for file, column in ((text, None), (name, rest)):
            if _names_a_file(file):
                check_not_output(file)
                notices: list[str] = []  # A refusal stands alone.
                found = load_durations(file, side.replace("_", " "), column, notices.append)
                for notice in notices:
                    _note(notice)
                return found
    return None


def _times(side: str, text: str | None) -> Times:
    from qrgap.validation.simulation.durations import KINDS, Duration

    if text is None:
        return None
    name, colon, rest = _parted(text)
    with located(f"--{side.replace('_', '-')} {printable(text[:80])}"):
        if re.match(r"[\s\[(]*[-+.\d]", text):
            return _listed(text)
        cv = re.sub(r"(?i)^\s*cv\s*=", "", rest)
        given: Any = parse_number("cv", cv) if colon else None
        if given is None and name.strip().casefold() in KINDS[2:]:
            raise InputError(f"give the standard deviation over the mean too, as in {name}:0.5.")
        return Duration(name, given)


def _names_a_file(text: str) -> bool:
    try:
        return re.search(r"\.[A-Za-z]{2,}$", text) is not None or Path(text).is_file()
    except OSError:  # A long list is too long for a file's name.
        return False


def _listed(text: str) -> list[float]:
    plain = text.strip(" \t\r\n[]()")
    if re.fullmatch(r"\d+,\d+", plain):
        raise InputError(f"{shown(plain)} could be one number or two. Use a point, or a semicolon.")
    separator = r"\s*;\s*" if ";" in plain else r"\s*,\s+|\s+" if re.search(r"\s", plain) else ","
    parts = filter(None, re.split(separator, plain))
    return [amount("a duration", parse_number("a duration", part)) for part in parts]


def _cells(estimate: Estimate) -> list[str]:
    """Return the cost, its standard error and its interval, to the error's second digit."""

    def digits(value: float) -> int:
        error = max(estimate.standard_error, 1e-7 * abs(estimate.cost))
        if not (value and error):
            return 2
        whole_digits = math.floor(math.log10(abs(value))) + 1
        return max(2, min(whole_digits, 12), whole_digits - math.floor(math.log10(error)) + 1)

    cost = number(estimate.cost, digits(estimate.cost))
    if estimate.interval is None:
        return [cost, "-", "none"]
    low, high = estimate.interval
    interval = f"{floor(low, digits(low))} to {ceiling(high, digits(high))}"
    return [cost, number(estimate.standard_error, 2), interval]


def _with_interval(value: float, interval: tuple[float, float] | None) -> list[str]:
    """Return an estimate and its interval, to the second digit of the interval's reach."""
    if interval is None:
        return [number(value, 3), "none"]
    low, high = interval
    if not value or low == high:
        return [number(value), f"{number(low)} to {ceiling(high, 2)}"]
    digits = math.floor(math.log10(value)) - math.floor(math.log10((high - low) / 2)) + 2
    digits = min(max(digits, 2), 9)
    return [number(value, digits), f"{floor(low, digits)} to {ceiling(high, digits)}"]


def _verdict(estimate: PolicyEstimate, target: float) -> str:
    verb, interval = "meets" if estimate.meets_target else "misses", estimate.fill_rate_interval
    said = f"the fill rate target of {number(target)}"
    if interval and not interval[0] <= target <= interval[1]:
        return f"{printable(estimate.name)} {verb} {said}, over its whole interval."
    why = "the target is inside its interval" if interval else "it has no interval"
    return f"The estimate for {printable(estimate.name)} {verb} {said}, but {why}."


def _stock_outs(run: Simulation) -> Iterator[str]:
    if run.model.stock_outs != "served":
        head = ["Policy", "Fill rate", "95% interval", "Cost of stock-outs", "95% interval"]
        rows = (
            [
                each.name,
                *_with_interval(each.fill_rate, each.fill_rate_interval),
                *_with_interval(each.stock_out_cost, each.stock_out_cost_interval),
            ]
            for each in run.policies
        )
        yield table([head, *rows])
    if target := run.model.fill_rate_target:
        yield "\n".join(_verdict(each, target) for each in run.policies)


def _text(run: Simulation, read: Mapping[str, Observed]) -> str:
    from qrgap.validation.simulation.estimates import NEVER_VARIED

    first = run.policies[0]
    name, (cost, _, interval) = printable(first.name), _cells(first)
    verdict = (
        f"95% confidence interval {interval}" if first.interval else "too short a run to trust"
    )
    parts = [f"{name} costs about {cost} ({verdict})."]
    columns = ["Standard error", "95% interval"]
    groups = (["Policy", "Cost"], run.policies), (["Policy", f"Less {name}"], run.differences)
    for head, estimates in groups:
        if estimates:
            parts.append(table([head + columns, *([e.name, *_cells(e)] for e in estimates)]))
    parts += _stock_outs(run)
    doubts = [
        (f"No interval for {what}{printable(estimate.name)}: {doubt}.", doubt != NEVER_VARIED)
        for what, estimates in (("", run.policies), ("the difference of ", run.differences))
        for estimate in estimates
        for doubt in estimate.doubts
    ]
    doubts += [
        (f"No interval for the stock-outs of {printable(each.name)}: they are rare or slow.", True)
        for each in run.policies
        if each.interval and not (each.fill_rate_interval and each.stock_out_cost_interval)
    ]
    if doubts:
        remedy = ["The run is too short. Raise --horizon."] * any(short for _, short in doubts)
        parts.append("\n".join([line for line, _ in doubts] + remedy))
    notes = [
        f"Seed {run.seed}, horizon {number(run.horizon)}, {first.events:,} events"
        + (
            " for the first policy. All met the same outages and demands."
            if run.differences
            else "."
        )
    ]
    for side, law in run.durations.items():
        mean, cv = (number(float(law[key]), 4) for key in ("mean", "cv"))
        notes.append(
            f"{side.capitalize().replace('_', ' ')} times: {law['kind']}, mean {mean}, cv {cv}."
        )
        if found := read.get(side):
            count = f"{len(found.times):,} time{'s' * (len(found.times) != 1)}"
            column = "" if found.column is None else f"the column {shown(found.column)} of "
            notes.append(f"  Read {count} from {column}{printable(found.file)}.")
    if run.durations:
        own = "exponential" if run.model.is_simple else "exponential or Erlang"
        notes.append(f"A named policy is the one for the model's own, {own} times.")
    notes += map(printable, run.notes)
    return "\n\n".join([*parts, "\n".join(notes)])
