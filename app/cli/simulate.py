"""``qrgap simulate``."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qrgap.cli.options import (
    check_not_output,
    json_option,
    number_option,
    output_option,
    policies_option,
    policy_or_search,
    takes_model,
    top_up_option,
)
from qrgap.cli.progress import note, working
from qrgap.ctmc.inputs.checks import amount, located, shown, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import plural, printable
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.io.formats.documents import to_json
from qrgap.io.reading.values import checked_decimal, parse_number

if TYPE_CHECKING:
    from qrgap.io.reading.observed import Observed
    from qrgap.validation.simulation.durations import Times
    from qrgap.validation.simulation.results import Simulation


@click.command("simulate", short_help="Simulate policies, with confidence intervals.")
@takes_model
@policies_option
@top_up_option
@number_option("--seed", "N", "The same seed gives the same result.", "0")
@number_option(
    "--horizon", "TIME", "The time to average over. By default that of millions of events."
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
@click.option(
    "--decimal",
    metavar="point|comma",
    help="A FILE's decimal mark, if it is unclear.",
)
@output_option("--path", (".csv",), "Write the first events of each policy's run, as .csv.")
@number_option("--path-rows", "N", "The rows of --path for each policy.", "10000")
@json_option
def command(
    model: AnySystem,
    policies: tuple[str, ...],
    top_up: bool,
    seed: int,
    horizon: float | None,
    up: str | None,
    down: str | None,
    primary_lead: str | None,
    secondary_lead: str | None,
    decimal: str | None,
    path: str | None,
    path_rows: int,
    as_json: bool,
) -> None:
    """Estimate a policy's cost by simulating events, with a 95% confidence interval.

    Several policies run on the same random numbers, and are compared with the first. With no
    --policy, the optimal one is simulated. Times are in the unit of the model's rates.

    \b
    Examples:
      qrgap simulate drug.toml --policy 20,300,250 --seed 1
      qrgap simulate drug.toml --policy best-qr --policy 20,300,250 --down lognormal:2
      qrgap simulate drug.toml --policy 20,300,250 --primary-lead fixed
      qrgap simulate drug.toml --down outages.csv:years --path path.csv
    """
    from qrgap.io.formats.simulations import simulation_dict, write_paths
    from qrgap.validation.simulation.runs import simulate

    source = click.get_current_context().get_parameter_source("path_rows")
    if path is None and source is not click.core.ParameterSource.DEFAULT:
        raise InputError("--path-rows has no file to fill. Give --path too, as in --path path.csv.")
    rows = 0 if path is None else whole("--path-rows", path_rows, 1)
    mark = checked_decimal(decimal)
    texts = {"up": up, "down": down, "primary_lead": primary_lead, "secondary_lead": secondary_lead}
    times: dict[str, Times] = {}
    observed: dict[str, Observed] = {}
    for key, text in texts.items():
        if text is None:
            continue
        found = _times_in_file(key, text, mark)
        if found is None:
            times[key] = _typed_times(key, text)
        else:
            observed[key] = found
            times[key] = found.times
    if mark is not None and not observed:
        raise InputError("--decimal is for a file of observed times, and none is named. Remove it.")
    caught = warnings.catch_warnings(record=True, action="always", category=UserWarning)
    with working() as status, caught as notices:
        run = simulate(
            model,
            [policy_or_search(model, text, top_up, status) for text in policies or ("optimal",)],
            seed=seed,
            horizon=horizon,
            up=times.get("up"),
            down=times.get("down"),
            primary_lead=times.get("primary_lead"),
            secondary_lead=times.get("secondary_lead"),
            path=rows,
            progress=lambda share: status.show(f"simulation: {share:.0%} of this run"),
        )
    # A system is checked more than once, and gives the same notice each time.
    for message in dict.fromkeys(str(notice.message) for notice in notices):
        note(message)
    if as_json:
        click.echo(to_json(simulation_dict(run, observed)), nl=False)
    else:
        click.echo(_text(run, observed))
    if path is not None:
        write_paths(run, path)


def _split_at_colon(text: str) -> tuple[str, str | None]:
    """Return what stands before the last colon and what follows it, or else `text` and None."""
    before, colon, after = text.rpartition(":")
    return (before, after) if colon else (text, None)


def _times_in_file(key: str, text: str, mark: str | None) -> Observed | None:
    """Return the times in FILE or FILE:COLUMN, or None if `text` is neither.

    `key` says which times they are, such as "up" or "primary_lead". `mark` is the file's decimal
    mark, if the user has named it.
    """
    from qrgap.io.reading.observed import load_durations
    from qrgap.validation.simulation.durations import KINDS

    name, after_colon = _split_at_colon(text)
    if name.strip().casefold() in (*KINDS, "fixed"):
        return None
    for file, column in ((text, None), (name, after_colon)):
        if _names_a_file(file):
            check_not_output(file)
            notices: list[str] = []  # Held back, so that an error is printed without them.
            found = load_durations(file, key.replace("_", " "), column, notices.append, mark)
            for notice in notices:
                note(notice)
            return found
    return None


def _typed_times(key: str, text: str) -> Times:
    """Return the list of times in `text`, or the law that it names, such as "gamma:0.5"."""
    from qrgap.validation.simulation.durations import KINDS_WITH_CV, Duration

    with located(f"--{key.replace('_', '-')} {printable(text[:80])}"):
        if re.match(r"[\s\[(]*[-+.\d]", text):
            return _listed_times(text)
        name, after_colon = _split_at_colon(text)
        cv = None
        if after_colon is not None:
            cv = parse_number("cv", re.sub(r"(?i)^\s*cv\s*=", "", after_colon))
        if cv is None and name.strip().casefold() in KINDS_WITH_CV:
            raise InputError(f"give the standard deviation over the mean too, as in {name}:0.5.")
        return Duration(name, None if cv is None else amount("cv", cv))


def _names_a_file(text: str) -> bool:
    """Return whether `text` ends in an extension, or is the path of a file that exists."""
    try:
        return re.search(r"\.[A-Za-z]{2,}$", text) is not None or Path(text).is_file()
    except OSError:  # A long list is too long for a file's name.
        return False


def _listed_times(text: str) -> list[float]:
    """Return the numbers of a list. Beside semicolons or spaces, a comma may be a decimal mark."""
    plain = text.strip(" \t\r\n[]()")
    if re.fullmatch(r"\d+,\d+", plain):
        raise InputError(f"{shown(plain)} could be one number or two. Use a point, or a semicolon.")
    separator = ","
    if ";" in plain:
        separator = r"\s*;\s*"
    elif re.search(r"\s", plain):
        separator = r"\s*,\s+|\s+"
    parts = filter(None, re.split(separator, plain))
    return [amount("a duration", parse_number("a duration", part)) for part in parts]


def _text(run: Simulation, observed: Mapping[str, Observed]) -> str:
    """Return the result as text, with the file that each list of observed times came from."""
    from qrgap.validation.simulation.results import simulation_card

    sources = {}
    for key, found in observed.items():
        count = plural(len(found.times), "time")
        column = "" if found.column is None else f"the column {shown(found.column)} of "
        sources[key] = f"  Read {count} from {column}{found.file}."
    return simulation_card(run, sources).text()
