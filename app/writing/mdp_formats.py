"""The explicit MDP as arrays for pymdptoolbox (.npz) and as text for Storm (.drn)."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from qrgap.ctmc.decisions import SUPPLIERS, WAIT
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.ladder.explicit import ExplicitMDP

FORMAT, VERSION = "qrgap.mdp", 1
# numpy pads every label to the longest.
_LONGEST_NAME = 40


def _state_labels(model: Model, mdp: ExplicitMDP) -> list[str]:
    names = [
        name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}... (phase {index})"
        for index, name in enumerate(model.phase_names)
    ]
    states = zip(mdp.stock.tolist(), mdp.phase.tolist(), mdp.open_order.tolist(), strict=True)
    return [
        f"{stock}, {names[phase]}" + ("" if order == WAIT else f", {SUPPLIERS[order]} order open")
        for stock, phase, order in states
    ]


def write_npz(model: Model, mdp: ExplicitMDP, path: Path) -> None:
    """Write plain arrays, with no pickle. `scipy.sparse.load_npz` reads the probabilities."""
    stacked, costs, allowed = mdp.rectangular()
    arrays: dict[str, Any] = {
        # These five are scipy's, which is why our format's name has another key.
        "format": b"csr",
        **{key: getattr(stacked, key) for key in ("shape", "data", "indices", "indptr")},
        "qrgap_format": FORMAT,
        "qrgap_version": VERSION,
        "reward": -costs,
        "allowed": allowed,
        "step_rate": mdp.step_rate,
        "state_labels": _state_labels(model, mdp),
        "action_labels": mdp.actions,
        "stock": mdp.stock,
        "phase": mdp.phase,
        "phase_names": model.phase_names,
        "model": json.dumps(model.to_dict()),
    }
    # Given a name that ends in ".NPZ", numpy would add another extension.
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_drn(model: Model, mdp: ExplicitMDP, path: Path) -> None:
    """Write Storm's explicit format. Rewards are scaled, so that their average is the cost."""
    moves = mdp.moves
    pairs = zip(moves.indices.tolist(), moves.data.tolist(), strict=True)
    lines = (f"\t\t{to} : {chance!r}\n" for to, chance in pairs)
    rows = ["".join(itertools.islice(lines, count)) for count in np.diff(moves.indptr).tolist()]
    actions = [name.replace(" ", "_") for name in mdp.actions]
    rewards, starts = mdp.cost * mdp.step_rate, mdp.starts.tolist()
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            f"// {FORMAT} version {VERSION}\n"
            '// The optimal cost per unit of time is R{"cost"}min=? [LRA].\n'
            f"// Steps per unit of time: {mdp.step_rate!r}\n"
            f"// Model: {json.dumps(model.to_dict())}\n"
            "@type: MDP\n@parameters\n\n@reward_models\ncost\n"
            f"@nr_states\n{len(mdp.stock)}\n@nr_choices\n{len(mdp.state)}\n@model\n"
        )
        for state, (first, end) in enumerate(itertools.pairwise(starts)):
            # Storm's labels are identifiers, and it keeps a bit per state for each.
            label = "" if state else " init"
            if (order := mdp.open_order[state]) != WAIT:
                label += f" {SUPPLIERS[order]}_order_open"
            file.write(
                f"state {state} phase_{mdp.phase[state]}{label}\n//[stock={mdp.stock[state]}]\n"
            )
            choices = (array[first:end].tolist() for array in (mdp.action, rewards, mdp.row))
            file.writelines(
                f"\taction {actions[action]} [{reward!r}]\n{rows[row]}"
                for action, reward, row in zip(*choices, strict=True)
            )
