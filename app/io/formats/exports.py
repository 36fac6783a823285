"""`export`: the MDP, or a policy's chain, for other tools.

A `FiniteMDP` is a system on finite ranges that hold its optimal policy, and an `ExplicitMDP` is its
uniformized arrays. There a state is a *cell*, which numbers the variables' values in a `box`, and a
*stage*, which says where a decision stands. A *phase* is a state of the primary supplier. A *band*
is a range of stocks in one phase at which a policy orders up to one level.
"""

from __future__ import annotations

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qrgap.ctmc.action_table import ActionTable, OrderBand
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.states import State, StockStates
from qrgap.ctmc.systems.kinds import AnySystem, family_of, record_of
from qrgap.io.formats.documents import check_extension
from qrgap.io.formats.models import model_text
from qrgap.io.writing.atomic import FilePath, atomic_path, check_writable
from qrgap.io.writing.rows import set_apart, text_cell, write_csv
from qrgap.mdp.engine import MAX_ENTRIES, ExplicitMDP, FiniteMDP, PolicyRun
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import optimum_view, solve
from qrgap.policies.text.caveats import which_policy

_MDP_EXTENSIONS = (".npz", ".drn")
EXTENSIONS = (*_MDP_EXTENSIONS, ".mtx", ".csv")


def export(
    model: AnySystem,
    path: FilePath,
    policy: Wanted | None = None,
    *,
    max_stock: int | None = None,
    unit_steps: bool = False,
) -> str:
    """Write the MDP or a policy's chain, and return a description of what was written.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
    path : path
        ``.npz`` is the uniformized MDP for pymdptoolbox, and ``.drn`` for Storm. ``.mtx`` is a
        policy's generator, and ``.csv`` its results by state.
    policy : policy, name or MethodResult, optional
        For ``.mtx`` and ``.csv``. By default the optimal one.
    max_stock : int, optional
        The MDP's stock ceiling, where the state is (stock, phase). By default a quarter above what
        the optimal policy needs.
    unit_steps : bool
        Build each action from single steps. The optimal average cost is the same, and the size is
        linear in the states.

    Returns
    -------
    str
        A description of what was written.

    Raises
    ------
    InputError
        If the file would hold more than 20 million probabilities or rates.

    Notes
    -----
    Unless the state is (stock, phase), a state of the MDP is "after an event" or "at rest", and an
    action is a whole decision, such as "3 primary, 1 secondary". Of the decisions that end in the
    same state, only the cheapest is kept. With `unit_steps`, value iteration is slow on such an
    MDP, so prefer a linear program.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> written = qrgap.export(model, "small.npz")
    >>> import numpy
    >>> with numpy.load("small.npz") as file:
    ...     print(file["action_labels"][0])
    wait
    """
    family_of(model)
    extension, unit_steps = check_extension(path, EXTENSIONS), truth("unit_steps", unit_steps)
    check_writable(path)
    if extension not in _MDP_EXTENSIONS:
        if max_stock is not None or unit_steps:
            raise InputError(
                f"A stock ceiling and unit steps shape the MDP, but {extension} holds one policy's "
                "chain. Leave them out, or write .npz or .drn."
            )
        chosen: Policy
        if policy is None or policy == "optimal":
            optimal = optimum_view(solve(model))
            chosen, which = optimal.policy, which_policy(optimal)
        else:
            chosen, which = resolve(model, policy), ""
        size = _export_chain(engine_for(model).run(chosen), path, extension)
        return " ".join(filter(None, (size, which, *record_of(model).assumptions)))
    if policy is not None:
        raise InputError(
            f"{extension} holds the whole MDP, and no policy. Leave the policy out, "
            "or write .mtx or .csv."
        )
    finite = optimum_view(solve(model)).finite_mdp(max_stock)
    mdp, ceiling, needed = finite.explicit(unit_steps), finite.ceiling, finite.needed
    write = _write_npz if extension == ".npz" else _write_drn
    with atomic_path(path) as draft:
        write(finite, mdp, draft)
    size = f"The MDP has {len(mdp.cell):,} states and {len(mdp.actions):,} actions"
    if ceiling is None:
        return " ".join([f"{size}.", *finite.notes, *record_of(model).assumptions])
    return (
        f"{size}, with stock up to {ceiling:,}. That suffices: the optimal policy needs {needed:,}."
    )


def _export_chain(run: PolicyRun, path: FilePath, extension: str) -> str:
    """Write a policy's chain as .mtx or .csv, and return a sentence on its size."""
    graph = run.graph()
    states = graph.states(graph.box.whole)
    if (entries := states + graph.most_edges(graph.box.whole)) > MAX_ENTRIES:
        raise LimitError(
            f"The policy's chain has {states:,} states and up to {entries:,} rates, and the limit "
            f"is {MAX_ENTRIES:,}. Count in larger units, such as packs."
        )
    chain, table = run.chain(), run.table()
    size = f"The chain has {states:,} states"
    if table.bands is not None:
        size += f", with stock from {chain.stocks[0]} to {chain.stocks[-1]:,}"
    if extension == ".mtx":
        _write_generator(chain, path)
    elif table.bands is None:
        _write_actions_by_state(chain, graph, table, path)
    else:
        _write_orders_by_stock(chain, run.evaluation(), table.bands, path)
    return f"{size}."


# The explicit MDP, as arrays for pymdptoolbox (.npz) and as text for Storm (.drn).

MDP_FORMAT = "qrgap.mdp"
# numpy pads every label to the longest.
_LONGEST_NAME = 40


def _short(names: Iterable[str], kind: str) -> list[str]:
    """Return the names, with each long one cut and told apart by its `kind` and number."""
    return [
        name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}... ({kind} {index})"
        for index, name in enumerate(names)
    ]


def _state_labels(mdp: ExplicitMDP) -> list[str]:
    """Return each state in words, such as "3, unavailable"."""
    words = {name: _short(labels, name) for name, labels in mdp.box.labels.items()}
    columns = (
        map(words[name].__getitem__ if name in words else str, values.tolist())
        for name, values in mdp.box.numbers(mdp.cell).items()
    )
    stages = [stage and f", {stage}" for stage in _short(mdp.stages, "stage")]
    states = zip(mdp.stage.tolist(), *columns, strict=True)
    return [", ".join(parts) + stages[stage] for stage, *parts in states]


def _state_arrays(mdp: ExplicitMDP) -> dict[str, object]:
    """Return the states as numbers. A user's names are never keys, so none can take one of ours."""
    numbers, labels = mdp.box.numbers(mdp.cell), mdp.box.labels
    arrays: dict[str, object] = {
        "variable_names": list(numbers),
        "states": np.column_stack(list(numbers.values())),
        "stage": mdp.stage,
        "stage_names": mdp.stages,
    }
    if "phase" in labels:
        arrays |= {key: numbers[key] for key in ("stock", "position", "phase") if key in numbers}
        arrays["phase_names"] = labels["phase"]
    return arrays


def _identifiers(names: Iterable[str]) -> list[str]:
    """Return distinct names of the letters that Storm takes."""
    cleaned = [re.sub(r"\W", "_", name[:200], flags=re.ASCII) for name in names]
    counts = Counter(cleaned)
    return set_apart((f"{n}_{i}" if counts[n] > 1 else n for i, n in enumerate(cleaned)), (), "_")


def _write_npz(finite: FiniteMDP, mdp: ExplicitMDP, path: Path) -> None:
    """Write plain arrays, with no pickle. `scipy.sparse.load_npz` reads the probabilities."""
    stacked, costs, allowed = mdp.rectangular()
    arrays: dict[str, Any] = {
        # These five are scipy's, which is why our format's name has another key.
        "format": b"csr",
        **{key: getattr(stacked, key) for key in ("shape", "data", "indices", "indptr")},
        "qrgap_format": MDP_FORMAT,
        "qrgap_version": record_of(finite.system).file_version,
        "reward": -costs,
        "allowed": allowed,
        "step_rate": mdp.step_rate,
        "state_labels": _state_labels(mdp),
        "action_labels": set_apart(mdp.actions, (), "'"),
        **_state_arrays(mdp),
        "model": model_text(finite.system),
    }
    if notes := finite.notes:
        arrays |= {
            "notes": " ".join([*notes, *record_of(finite.system).assumptions]),
            "rebate": finite.rebate,
        }
    # Given a name that ends in ".NPZ", numpy would add another extension.
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _write_drn(finite: FiniteMDP, mdp: ExplicitMDP, path: Path) -> None:
    """Write Storm's explicit format. Rewards are scaled, so that their average is the cost."""
    moves = mdp.moves
    pairs = zip(moves.indices.tolist(), moves.data.tolist(), strict=True)
    lines = (f"\t\t{to} : {chance!r}\n" for to, chance in pairs)
    rows = ["".join(itertools.islice(lines, count)) for count in np.diff(moves.indptr).tolist()]
    actions = _identifiers(mdp.actions)
    stages = [stage and f" {stage}" for stage in _identifiers(mdp.stages)]
    # Storm keeps a bit per state for each label, so numbers go in a comment.
    numbers, label, comment = mdp.box.numbers(mdp.cell), "", []
    for name, written in zip(numbers, _identifiers(numbers), strict=True):
        if name in mdp.box.labels:
            label += f" {written}_{{{list(numbers).index(name)}}}"
        else:
            comment.append(f"{written}={{{list(numbers).index(name)}}}")
    heading = f"state {{state}}{label}{{marks}}\n//[{' & '.join(comment)}]\n"
    values = np.column_stack(list(numbers.values()))
    rewards, starts = mdp.cost * mdp.step_rate, mdp.starts.tolist()
    notes = "".join(
        f"// {note}\n" for note in (*finite.notes, *record_of(finite.system).assumptions)
    )
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            f"// {MDP_FORMAT} version {record_of(finite.system).file_version}\n"
            '// The optimal cost per unit of time is R{"cost"}min=? [LRA].\n'
            f"// Steps per unit of time: {mdp.step_rate!r}\n"
            f"// Model: {model_text(finite.system)}\n{notes}"
            "@type: MDP\n@parameters\n\n@reward_models\ncost\n"
            f"@nr_states\n{len(mdp.cell)}\n@nr_choices\n{len(mdp.state)}\n@model\n"
        )
        for state, (first, end) in enumerate(itertools.pairwise(starts)):
            marks = ("" if state else " init") + stages[mdp.stage[state]]
            file.write(heading.format(*values[state].tolist(), state=state, marks=marks))
            choices = (array[first:end].tolist() for array in (mdp.action, rewards, mdp.row))
            file.writelines(
                f"\taction {actions[action]} [{reward!r}]\n{rows[row]}"
                for action, reward, row in zip(*choices, strict=True)
            )


# A policy's generator as Matrix Market (.mtx), and its results by state (.csv).

GENERATOR_FORMAT, GENERATOR_VERSION = "qrgap.generator", 1
COLUMNS = (
    "state",
    "stock",
    "phase",
    "probability",
    "relative_value",
    "cost_rate",
    "order_up_to",
    "supplier",
    "order_up_to_on_recovery",
)


def _numbering(chain: Chain) -> list[str]:
    """Return comments on how the states are numbered, in ASCII lines of at most 1,024 letters."""
    if not isinstance(chain.state_list, StockStates):
        return [
            "The states are those that the policy reaches. The .csv export lists them by number.",
            *(
                f"variable {i}: {json.dumps(name[:80])}"
                for i, name in enumerate(chain.variables, 1)
            ),
        ]
    lowest, phases = chain.stocks[0], len(chain.phases)
    return [
        f"state = {phases} * (stock - {lowest}) + phase, for stock {lowest} to {chain.stocks[-1]}",
        *(f"phase {i}: {json.dumps(name[:80])}" for i, name in enumerate(chain.phases, 1)),
    ]


def _write_generator(chain: Chain, path: FilePath) -> None:
    """Write the generator, with the numbering of its states in the comments."""
    from scipy.io import mmwrite

    comments = [
        f"{GENERATOR_FORMAT} version {GENERATOR_VERSION}",
        "Entry (i, j) is the rate from state i to state j. Each row sums to 0.",
        *_numbering(chain),
    ]
    with atomic_path(path) as draft, draft.open("wb") as file:
        text = "\n".join(f" {line}" for line in comments)
        mmwrite(file, chain.generator, text, field="real", precision=17, symmetry="general")


def _write_orders_by_stock(
    chain: Chain, evaluation: Evaluation, bands: Sequence[OrderBand], path: FilePath
) -> None:
    """Write a row per state, after a row per phase for the stock at which an order is forced."""
    phases, lowest = chain.phases, chain.stocks[0]
    cost_rates = chain.cost_rates.reshape(-1, len(phases))
    results = evaluation.distribution.array, evaluation.relative_values.array, cost_rates

    def orders(phase: str, after_recovery: bool) -> Iterator[OrderBand | None]:
        """Yield the band that holds at each stock in turn, or None where the policy waits."""
        stock = lowest - 1
        for band in bands:
            if band.phase == phase and band.after_recovery in (None, after_recovery):
                yield from itertools.repeat(None, band.from_stock - stock)
                stock = band.to_stock + 1
                yield from itertools.repeat(band, stock - band.from_stock)
        yield from itertools.repeat(None)

    def rows() -> Iterator[tuple[object, ...]]:
        by_phase = [zip(orders(phase, False), orders(phase, True), strict=True) for phase in phases]
        numbers = itertools.count(1)
        for stock in range(lowest - 1, chain.stocks.stop):
            rests = stock >= lowest  # Time passes at this stock, so it is a state of the chain.
            values = [array[stock - lowest].tolist() for array in results]
            for index, phase in enumerate(phases):
                order, on_recovery = next(by_phase[index])
                differs = on_recovery and (order is None or order.up_to != on_recovery.up_to)
                yield (
                    next(numbers) if rests else None,
                    stock,
                    text_cell(phase),
                    *((column[index] for column in values) if rests else (0.0, None, None)),
                    order and order.up_to,
                    order and order.supplier,
                    on_recovery.up_to if on_recovery and differs else None,
                )

    write_csv(path, COLUMNS, rows(), chain.phases)


def _write_actions_by_state(
    chain: Chain, graph: Graph, choices: ActionTable, path: FilePath
) -> None:
    """Write a row per state of the chain, and then one per further place where the policy decides.

    If the policy tells events apart, all its decisions are in those further rows.
    """
    results, by_event = ("probability", "relative_value", "cost_rate"), choices.events is not None
    ours = "state", "event", *results
    variables = set_apart(chain.variables, ours, " (variable)")
    actions = set_apart(choices.steps, [*ours, *variables], " (action)")
    header = ["state", *variables, *results]
    if by_event:
        header.append("event")
    header += actions
    places = list(zip(*(choices.states[name].tolist() for name in chain.variables), strict=True))
    decided = [] if choices.events is None else [list(map(text_cell, choices.events.tolist()))]
    decided += (column.tolist() for column in choices.steps.values())
    nodes = graph.nodes(graph.cells(graph.box.whole))
    numbers = (
        each.tolist() for each in (nodes.probability, nodes.relative_value, chain.cost_rates)
    )

    def cells(state: State) -> list[object]:
        return [text_cell(value) if isinstance(value, str) else value for value in state]

    def rows() -> Iterator[list[object]]:
        row_of = {} if by_event else {place: row for row, place in enumerate(places)}
        for number, (state, *values) in enumerate(zip(chain.state_list, *numbers, strict=True), 1):
            row = row_of.pop(state, None)
            yield [
                number,
                *cells(state),
                *values,
                *(None if row is None else c[row] for c in decided),
            ]
        for row in range(len(places)) if by_event else row_of.values():
            yield [None, *cells(places[row]), 0.0, None, None, *(c[row] for c in decided)]

    texts = [*header, *graph.events, *itertools.chain(*graph.box.labels.values())]
    write_csv(path, list(map(text_cell, header)), rows(), texts)
