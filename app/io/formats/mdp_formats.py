"""The explicit MDP as arrays for pymdptoolbox (.npz) and as text for Storm (.drn)."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qrgap.ctmc.systems.kinds import record_of
from qrgap.io.formats.models import model_text
from qrgap.io.writing.rows import set_apart
from qrgap.mdp.engine import ExplicitMDP, FiniteMDP

FORMAT = "qrgap.mdp"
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


def write_npz(finite: FiniteMDP, mdp: ExplicitMDP, path: Path) -> None:
    """Write plain arrays, with no pickle. `scipy.sparse.load_npz` reads the probabilities."""
    stacked, costs, allowed = mdp.rectangular()
    arrays: dict[str, Any] = {
        # These five are scipy's, which is why our format's name has another key.
        "format": b"csr",
        **{key: getattr(stacked, key) for key in ("shape", "data", "indices", "indptr")},
        "qrgap_format": FORMAT,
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


def write_drn(finite: FiniteMDP, mdp: ExplicitMDP, path: Path) -> None:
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
            f"// {FORMAT} version {record_of(finite.system).file_version}\n"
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
