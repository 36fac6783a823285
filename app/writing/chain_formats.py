"""A policy's generator as Matrix Market (.mtx), and its results by state (.csv)."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

from qrgap.ctmc.chain import Chain
from qrgap.ctmc.decisions import SUPPLIERS, WAIT, Decisions
from qrgap.ctmc.evaluation import Evaluation
from qrgap.writing.atomic import FilePath, atomic_path
from qrgap.writing.cells import text_cell, write_csv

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


def write_generator(chain: Chain, path: FilePath) -> None:
    """Write the generator, with the numbering of its states in the comments."""
    from scipy.io import mmwrite

    lowest, phases = chain.stocks[0], len(chain.phases)
    comments = [
        f"{FORMAT} version {VERSION}",
        "Entry (i, j) is the rate from state i to state j. Each row sums to 0.",
        f"state = {phases} * (stock - {lowest}) + phase, for stock {lowest} to {chain.stocks[-1]}",
        # The format allows 1,024 ASCII characters on a line.
        *(f"phase {i}: {json.dumps(name[:80])}" for i, name in enumerate(chain.phases, 1)),
    ]
    with atomic_path(path) as draft, draft.open("wb") as file:
        text = "\n".join(f" {line}" for line in comments)
        mmwrite(file, chain.generator, text, field="real", precision=17, symmetry="general")


def write_states(chain: Chain, priced: Evaluation, decisions: Decisions, path: FilePath) -> None:
    """Write a row per state, after a row per phase for the stock at which an order is forced."""
    names, offset = [text_cell(name) for name in chain.phases], chain.stocks[0] - 1
    arrays = priced.distribution.array, priced.relative_values.array
    results = (*arrays, chain.cost_rates.reshape(-1, len(names)))

    def rows() -> Iterator[tuple[object, ...]]:
        for level in range(len(chain.stocks) + 1):
            layers = decisions.at(np.array([level]))[0].tolist()
            values = [array[level - 1].tolist() for array in results]
            for phase, name in enumerate(names):
                ordinary, recovery = layers[0][phase], layers[-1][phase]
                yield (
                    (level - 1) * len(names) + phase + 1 if level else None,
                    level + offset,
                    name,
                    *((column[phase] for column in values) if level else (0.0, None, None)),
                    None if ordinary == WAIT else (ordinary >> 1) + offset,
                    None if ordinary == WAIT else SUPPLIERS[ordinary & 1],
                    None if recovery == ordinary else (recovery >> 1) + offset,
                )

    write_csv(path, COLUMNS, rows(), chain.phases)
