"""The arguments that commands share: the model, policies, and how to search.

A *system* is anything that qrgap solves. A *key* is an input of a model, such as holding_cost, and
a *builder* is a user's function from parameters to a system. A *rule* is a (Q1,Q2,R1) policy, and
its *top-up* is its order when a shortage ends.
"""

from __future__ import annotations

import contextlib
import functools
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.progress import note
from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.record import QR_RULE
from qrgap.ctmc.systems.kinds import AnySystem, record_of, system_from_keys
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.io.formats.documents import check_extension
from qrgap.io.formats.models import read_model_keys, typed_value
from qrgap.io.reading.values import parse_number
from qrgap.io.writing.atomic import check_distinct, check_writable, is_one_file

if TYPE_CHECKING:
    from qrgap.ctmc.policy import Policy
    from qrgap.mdp.iteration import Reporter
    from qrgap.policies.named import Wanted

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

# By key: the flag's metavar and its help.
_MODEL_FLAGS = {
    "demand_rate": ("RATE", "Requests per unit of time (lambda)."),
    "disruption_rate": ("RATE", "From available to unavailable (mu)."),
    "recovery_rate": ("RATE", "From unavailable to available (alpha)."),
    "holding_cost": ("COST", "Per unit in stock per unit of time (h)."),
    "secondary_fixed_cost": ("COST", "Per secondary order (K). inf for no such supplier."),
    "primary_fixed_cost": ("COST", "Per primary order (K1). Default 0."),
    "secondary_unit_cost": ("COST", "Premium per secondary unit (c2). Default 0."),
    "capacity": ("UNITS", "The most units in stock and in transit. Default none."),
    "expiry_rate": ("RATE", "Of each unit in stock (theta). Default 0."),
    "waste_cost": ("COST", "Per expired unit. Default 0."),
    "phases": ("LIST", "The supplier's phases, as inline TOML or JSON."),
    "primary_lead_time": ("TIME", "Mean of a random time to delivery. Default 0."),
    "secondary_lead_time": ("TIME", "Likewise. Needs lost sales. Default 0."),
    "lead_time_stages": ("N", "Erlang stages of each such time. Default 1."),
    "lost_sale_cost": ("COST", "Unmet demand is lost, at this cost per unit."),
    "fill_rate_target": ("SHARE", "Serve this much from stock, such as 98%."),
    "backorder_cost": ("COST", "Unmet demand waits, per unit per unit of time."),
    "fixed_lead_time": ("TIME", "Of both suppliers. Needs backorders. Default 0."),
    "demand_sizes": ("SIZES", "Probabilities by size, such as 1:0.6,3:0.4."),
    "pack_size": ("UNITS", "Every order is a multiple of this. Default 1."),
    "cv_up": ("CV", "Coefficient of variation of up times. Default 1."),
    "cv_down": ("CV", "The same for down times. Default 1."),
    "review_period": ("TIME", "Review once in this time. Lead times are then fixed."),
    "orders_in_transit": ("1", "With --review-period: at most one from each supplier."),
    "period_demand": ("SIZES", "With --review-period: chances by units, as 0:0.5,2:0.5."),
    "name": ("TEXT", "A label."),
}
# Keys of click's `Context.meta`: the files that a command writes, by flag, and those that it reads.
_OUTPUTS, _INPUTS = "qrgap.outputs", "qrgap.inputs"
_SCRIPT = re.compile(r"(?i)(.+\.py)(?::(\w+))?")  # FILE.py[:NAME]
_TWO_NUMBERS = re.compile(r"[\s(]*(\d+)\s*,\s*(-?\d+)[\s)]*")
POLICY_HELP = (
    "Q1,Q2,R1 or Q1,Q2,R1,R2, a policy file, FILE.py[:FUNCTION] for a function from a model to a "
    "policy, or a name: optimal, best-qr, naive, traditional, heuristic, enumeration or "
    "sharing-rule. Options follow a colon, as in heuristic:step=5,p=0.1."
)


def _stacked(*decorators: Decorator) -> Decorator:
    """Return one decorator that does what these would, written one above the other."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


def dashed(text: str) -> str:
    """Return a name in lower case with dashes, as flags, methods and policies are spelt."""
    return re.sub(r"[\s_]+", "-", text.strip().casefold())


def _flag(key: str) -> str:
    """Return the flag that gives a model's key."""
    return "--" + key.replace("_", "-")


model_flags = _stacked(
    *(click.option(_flag(k), metavar=kind, help=text) for k, (kind, text) in _MODEL_FLAGS.items()),
    click.option("--allow-empty/--no-allow-empty", default=None, help="Let stock rest at 0."),
)


def take_model_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take the values of `model_flags` out of `arguments`, and return the keys that were given."""
    flags = {key: arguments.pop(key) for key in (*_MODEL_FLAGS, "allow_empty")}
    with located("The flags"):
        return {key: typed_value(key, value) for key, value in flags.items() if value is not None}


def check_not_output(path: str) -> None:
    """Refuse to run a command that would write over `path`, which it reads."""
    if (context := click.get_current_context(silent=True)) is None:
        return
    context.meta.setdefault(_INPUTS, []).append(path)
    for flag, output in context.meta.get(_OUTPUTS, {}).items():
        check_distinct(flag, output, path)


def _add_output(context: click.Context, flag: str, path: str) -> None:
    """Note a file that the command will write. Refuse one that is an input or another output."""
    for source in context.meta.get(_INPUTS, ()):
        check_distinct(flag, path, source)
    outputs = context.meta.setdefault(_OUTPUTS, {})
    for other_flag, other_path in outputs.items():
        if is_one_file(path, other_path):
            raise InputError(
                f"{other_flag} and {flag} both name the file {path}, so one would replace the "
                "other. Give each its own name."
            )
    outputs[flag] = path


def split_pairs(flag: str, form: str, texts: Sequence[str]) -> list[tuple[str, str]]:
    """Split each NAME=... that `flag` was given. An error shows `form` as the way to write one."""
    pairs = []
    for text in texts:
        name, equals, rest = text.partition("=")
        if not equals:
            raise InputError(f"{flag} is {shown(text)}. Give {form}.")
        pairs.append((name.strip(), rest))
    return pairs


set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    callback=lambda _, __, texts: split_pairs("--set", "NAME=VALUE, such as p=9", texts),
    help="A parameter of the builder, where MODEL is FILE.py[:NAME]. May be repeated.",
)


def opened_script(
    source: str | None, flags: Mapping[str, object], assignments: Sequence[tuple[str, str]]
) -> AnySystem | Callable[..., AnySystem] | None:
    """Return the system or the builder that FILE.py[:NAME] names, or None for another `source`.

    The model's `flags` and the `assignments` of ``--set`` are refused where they would do nothing.
    """
    script = _SCRIPT.fullmatch(source or "")
    if script is None:
        if assignments:
            raise InputError(
                "--set gives a parameter to a builder, and no FILE.py is named. Give a model's key "
                "by its flag, such as --demand-rate."
            )
        return None
    if flags:
        raise InputError(
            f"{_flag(next(iter(flags)))} gives a key of a model file, and {script[1]} is Python. "
            "Give its builder a parameter with --set NAME=VALUE."
        )
    from qrgap.io.formats.scripts import script_system

    check_not_output(script[1])
    found = script_system(script[1], script[2])
    if assignments and not callable(found):
        raise InputError(
            f"{source} is a finished system, which --set cannot change. Name a function that takes "
            "parameters and returns the system."
        )
    return found


def _system(
    source: str | None, flags: Mapping[str, object], assignments: Sequence[tuple[str, str]]
) -> AnySystem:
    """Return the system that a command's MODEL, flags and ``--set`` give."""
    found = opened_script(source, flags, assignments)
    if found is None:
        return _system_of_keys(source, flags)
    if not callable(found):
        return found
    from qrgap.io.formats.scripts import Builder

    with located(source), contextlib.redirect_stdout(sys.stderr):
        builder = Builder(found)
        return builder.build(builder.typed_values(assignments))


def _system_of_keys(path: str | None, flags: Mapping[str, object]) -> AnySystem:
    """Return the system of a model file, of flags, or of both with the flags winning."""
    if path is None and not flags:
        raise InputError(
            "No model is given. Name a TOML, JSON or Python file, or give the keys as flags: "
            f"{', '.join(map(_flag, MODEL_KEYS[:5]))}."
        )
    place, keys = "The flags", {}
    if path is not None:
        keys = read_model_keys(path)
        check_not_output(path)
        place = f"{path} with the flags" if flags else path
    with located(place):
        system = system_from_keys({**keys, **flags})
        for site in system.to_dict().get("sites", ()):
            if own := [key for key in flags if key in site and key != "name"]:
                raise InputError(
                    f"the site {shown(site['name'])} has its own {own[0]}, which {_flag(own[0])} "
                    "would not change. Edit it in the file."
                )
    return system


@contextlib.contextmanager
def warnings_as_notes(notify: Callable[[str], None]) -> Iterator[Callable[[str], None]]:
    """Within the block, Python's warnings go to `notify`. Yield a `notify` that never repeats."""
    notify_once = functools.cache(notify)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: notify_once(printable(str(message)))
        yield notify_once


def takes_model(command: Command) -> Command:
    """Give `command` the system that MODEL, the model's flags and ``--set`` describe."""

    @click.argument("source", metavar="[MODEL]", required=False)
    @set_option
    @model_flags
    @functools.wraps(command)
    def with_model(
        source: str | None, assignments: list[tuple[str, str]], **arguments: Any
    ) -> object:
        with warnings_as_notes(note):
            system = _system(source, take_model_flags(arguments), assignments)
            return command(system, **arguments)

    return with_model


def number_option(flag: str, metavar: str, text: str, default: str | None = None) -> Decorator:
    """Return an option for a number, typed in any way that a model's numbers may be."""
    return click.option(
        flag,
        metavar=metavar,
        help=text,
        default=default,
        show_default=True,
        callback=lambda _, __, value: None if value is None else parse_number(flag, value),
    )


def output_option(flag: str, extensions: tuple[str, ...], text: str, **settings: Any) -> Decorator:
    """Return an option for a file to write, which is checked before any work is done.

    `text` is its help. With no `extensions`, any is allowed.
    """

    def checked(context: click.Context, _: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            if extensions:
                check_extension(path, extensions)
            check_writable(path)
            _add_output(context, flag, path)
        return path

    return click.option(flag, metavar="FILE", help=text, callback=checked, **settings)


def _time_limit(text: str | None) -> object:
    """Return the seconds in `text`, or None, which leaves each search its own default."""
    if text is not None and dashed(text) in ("none", "unlimited"):
        return math.inf
    return None if text is None else parse_number("--time-limit", text)


def time_limit_option(text: str) -> Decorator:
    """Return the option for a search's seconds, which reaches a command as `time_limit`."""
    return click.option(
        "--time-limit",
        metavar="SECONDS|none",
        callback=lambda _, __, given: _time_limit(given),
        help=text,
    )


def _checked_policy_files(texts: tuple[str, ...]) -> tuple[str, ...]:
    """Return the ``--policy`` texts, or refuse one whose file an output would replace."""
    for text in texts:
        script = _SCRIPT.fullmatch(text)
        check_not_output(script[1] if script else text)
    return texts


top_up_option = click.option(
    "--top-up/--no-top-up", default=True, help="Whether rules top up on recovery."
)
max_stock_option = number_option(
    "--max-stock", "UNITS", "The MDP's ceiling. By default 1/4 above the optimum's."
)
# These reach a command as `case`, `top_up` and `time_limit`.
search_options = _stacked(
    click.option(
        "--case", type=click.IntRange(1, 3), metavar="1|2|3", help="Search one Case only."
    ),
    top_up_option,
    time_limit_option(
        "Stop a search, with its rule marked as not proved. Default: 60 with lead times, "
        "stock-outs, batches or packs, and otherwise none.",
    ),
)
iteration_options = _stacked(
    click.option(
        "--method",
        metavar="NAME",
        default="policy-iteration",
        callback=lambda _, __, name: dashed(name),
        help="policy-iteration (the default), or value-iteration for plain sweeps.",
    ),
    number_option("--tolerance", "FRACTION", "The relative width of the bounds.", "1e-9"),
    number_option("--max-iterations", "N", "Fail, with the bounds reached, after this many."),
)
table_options = _stacked(
    click.option("--base", metavar="MODEL", help="Gives the keys that TABLE leaves out or blank."),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if several hold models."),
    click.option(
        "--decimal", metavar="point|comma", help="TABLE's decimal mark, if it is unclear."
    ),
    click.option(
        "--ignore",
        multiple=True,
        metavar="COLUMN",
        help="Pass this column through, even if it is named as a key. May be repeated.",
    ),
)
best_qr_option = click.option(
    "--best-qr/--no-best-qr", default=True, help="Whether to search for the best rule."
)
policies_option = click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="P",
    callback=lambda _, __, texts: _checked_policy_files(texts),
    help=f"{POLICY_HELP} May be repeated.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, at full precision.")


def parse_policy(text: str, top_up: bool = True) -> tuple[str, Wanted]:
    """Return the label of a ``--policy``, and the policy, or its name, or a function for it."""
    from qrgap.io.formats.policies import load_policy
    from qrgap.io.formats.scripts import script_policy
    from qrgap.policies.kinds.qr_rule import QRPolicy
    from qrgap.policies.named import NAMED, with_top_up

    name, _, options = text.partition(":")
    if (name := dashed(name)) in NAMED:
        label = f"{name}:{options.strip()}".removesuffix(":")
        with located("--policy"):
            return label, with_top_up(label, top_up)
    parts = re.split(r"\s*[,;]\s*|\s+", text.strip(" \t\r\n()[]").replace("−", "-"))
    if len(parts) in (3, 4) and all(re.fullmatch(r"[-+.\deE]+", part) for part in parts):
        with located(f"--policy {text}"):
            named = zip(("q1", "q2", "r1", "r2"), parts, strict=False)
            numbers: dict[str, Any] = {key: parse_number(key, part) for key, part in named}
            rule = QRPolicy(**numbers, top_up=top_up)
        return str(rule), rule
    if script := _SCRIPT.fullmatch(text):
        check_not_output(script[1])
        return script_policy(script[1], script[2])
    if re.search(r"[/\\]|\.[A-Za-z]+$", text) or (len(text) < 200 and Path(text).is_file()):
        check_not_output(text)
        return text, load_policy(text)
    raise InputError(
        f"--policy is {shown(text)}. Give three whole numbers Q1,Q2,R1 such as 20,300,250, "
        f"or four with R2, a policy file, or a name. {suggestion(name, NAMED)}"
    )


def policy_for(model: AnySystem, text: str, top_up: bool = True) -> tuple[str, Policy | str]:
    """Return what `parse_policy` does, once the policy is known to fit `model`."""
    from qrgap.mdp.engines import engine_for
    from qrgap.policies.named import resolve

    if record_of(model).lacks_secondary and (pair := _TWO_NUMBERS.fullmatch(text)):
        text = f"{pair[1]},1,{pair[2]}"  # Q1 and R1, as such a model's rule is printed.
    label, wanted = parse_policy(text, top_up)
    if isinstance(wanted, str):
        return label, wanted
    with located(f"--policy {text}"):
        engine_for(model).run(policy := resolve(model, wanted))
    return label, policy


def policy_or_search(
    model: AnySystem, text: str, top_up: bool, progress: Reporter
) -> tuple[str, Wanted]:
    """Return what `policy_for` does, for a command that has no search options of its own.

    "best-qr" becomes a function that searches with this `top_up`, and reports to `progress`.
    """
    from qrgap.policies.search.best_rule import best_qr

    label, policy = policy_for(model, text, top_up)
    if policy != QR_RULE:
        return label, policy
    if not top_up:
        label += " without top-up"
    return label, lambda system: best_qr(system, top_up=top_up, progress=progress).policy


def checked_policy(model: AnySystem, text: str, top_up: bool) -> tuple[str, Policy | str]:
    """Return what `policy_for` does, or refuse a policy whose cost depends on the start."""
    from qrgap.policies.costs import evaluate
    from qrgap.policies.kinds.qr_rule import QRPolicy

    label, policy = policy_for(model, text, top_up)
    if not isinstance(policy, str | QRPolicy):
        # Only evaluating shows whether a table has several recurrent classes.
        with located(f"--policy {text}"):
            evaluate(model, policy)
    return label, policy
