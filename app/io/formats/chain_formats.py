"""A policy's generator as Matrix Market (.mtx), and its results by state (.csv)."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence

from qrgap.ctmc.action_table import ActionTable, OrderBand
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.states import State, StockStates
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.io.writing.rows import set_apart, text_cell, write_csv

FORMAT, VERSION = "qrgap.generator", 1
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
    """Return comments that fit the format, which allows 1,024 ASCII characters on a line."""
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


def write_generator(chain: Chain, path: FilePath) -> None:
    """Write the generator, with the numbering of its states in the comments."""
    from scipy.io import mmwrite

    comments = [
        f"{FORMAT} version {VERSION}",
        "Entry (i, j) is the rate from state i to state j. Each row sums to 0.",
        *_numbering(chain),
    ]
    with atomic_path(path) as draft, draft.open("wb") as file:
        text = "\n".join(f" {line}" for line in comments)
        mmwrite(file, chain.generator, text, field="real", precision=17, symmetry="general")


def write_states(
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
            rests = stock >= lowest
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


def write_choices(chain: Chain, graph: Graph, choices: ActionTable, path: FilePath) -> None:
    """Write a row per state of the chain, and then one per further place where the policy decides.

    If it tells events apart, all its decisions are in those further rows.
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
