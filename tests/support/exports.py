"""Exported files, read by their formats' layouts alone."""

import csv

import numpy as np
from scipy import io, sparse

from qrgap.validation.peers.solvers import by_highs


def least_cost_of_npz(path):
    """Return the least cost of an .npz file, by a linear program."""
    with np.load(path) as file:
        costs, allowed = -file["reward"] * file["step_rate"], file["allowed"]
    stacked, (states, actions) = sparse.load_npz(path), costs.shape
    assert stacked.data.min() > 0
    assert np.abs(stacked.sum(axis=1) - 1).max() < 1e-14
    # An action that is not allowed repeats the state's first, at a higher cost.
    assert (costs > costs[range(states), allowed.argmax(axis=1), None])[~allowed].all()
    by_state = np.arange(costs.size).reshape(actions, states).T[allowed]
    return by_highs(stacked[by_state], costs[allowed], np.append(0, allowed.sum(axis=1).cumsum()))


def least_cost_of_drn(path):
    """Return the least cost of a .drn file, by a linear program."""
    starts, costs, entries = [], [], []
    for words in map(str.split, path.read_text("ascii").split("@model\n")[1].splitlines()):
        if words[0] == "state":
            starts.append(len(costs))
        elif words[0] == "action":
            costs.append(float(words[2].strip("[]")))
        elif words[0].isdigit():
            entries.append((len(costs) - 1, int(words[0]), float(words[2])))
    rows, columns, chances = zip(*entries, strict=True)
    moves = sparse.csr_matrix((chances, (rows, columns)), (len(costs), len(starts)))
    return by_highs(moves, np.array(costs), np.array([*starts, len(costs)]))


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def cost_of_chain(table, generator):
    """Return the cost in a policy's .csv, having checked its rows against the .mtx."""
    rows = [row for row in rows_of(table) if row["state"]]
    assert [int(row["state"]) for row in rows] == list(range(1, len(rows) + 1))
    shares, costs = np.array([(row["probability"], row["cost_rate"]) for row in rows], float).T
    assert np.abs(shares @ io.mmread(generator).toarray()).max() < 1e-7
    return shares @ costs
