"""What a sweep's rows assume, and where their bounds hold, as one note for a table or a figure."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import IDLE_STAGES, ONE_IN_TRANSIT, STAGES_SEEN
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.policies.text.caveats import BRIEF_PHASE_CAVEAT
from qrgap.sweeps.columns import ASSUMPTIONS, RANGE_ENDS, RANGES
from qrgap.sweeps.recipes import keys_in_use

_LEAD_TIMES = ("primary_lead_time", "secondary_lead_time")
LEAD_TIME_KEYS = (*_LEAD_TIMES, "lead_time_stages")
# The columns from which `stated_caveat` is made.
CAVEAT_COLUMNS = (ASSUMPTIONS, RANGES, RANGE_ENDS)

_LEAD_TIME_SENTENCE = re.compile(
    rf"{re.escape(ONE_IN_TRANSIT)}, and a lead time is "
    r"(?:exponential|Erlang with ([\d,]+) stages)\."
)
# Saved sweeps may hold the earlier words for two of the sentences.
_UPPER_BOUND = "If you cannot, a gap is only an upper bound on what can be saved."
_EARLIER_WORDS = {
    f"The optimum sees every phase. {_UPPER_BOUND}": BRIEF_PHASE_CAVEAT,
    f"The optimum sees the stage that an order has reached. {_UPPER_BOUND}": STAGES_SEEN,
}
_MOST_LISTED = 3  # Where rows differ in more ways, a note points to their column.


def _may_have_alike_phases(base: Mapping[str, object], keys: Collection[str]) -> bool:
    """Return whether a row that sets `keys` on `base` may have phases that look alike.

    Two phases of the supplier look alike if both are available, or both unavailable. The optimal
    policy tells them apart, which a user may be unable to do.
    """
    if keys_in_use(base, keys) & {"cv_up", "cv_down"}:
        return True
    if any(key == "phases" or key.endswith(".available") for key in keys):
        return True
    try:
        available = [phase.available for phase in checked_phases(base.get("phases"))]
    except InputError:  # There are no phases, or each row reports what is wrong with them.
        return False
    return len(available) > len(set(available))


def may_have_assumptions(base: Mapping[str, object], keys: Collection[str]) -> bool:
    """Return whether ``qrgap solve`` may name an assumption for a row that sets `keys`."""
    return _may_have_alike_phases(base, keys) or bool(keys_in_use(base, keys) & {*LEAD_TIME_KEYS})


def _lead_time_notes(stage_counts: Collection[int], has_idle_stages: bool) -> list[str]:
    """Return the sentences for rows whose random lead times have these numbers of stages.

    `has_idle_stages` says that some row sets lead_time_stages but has no lead time.
    """
    if not stage_counts:
        return [IDLE_STAGES] if has_idle_stages else []
    laws = ["exponential"] if 1 in stage_counts else []
    if erlang := [count for count in stage_counts if count > 1]:
        fewest, most = min(erlang), max(erlang)
        span = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        laws.append(f"Erlang with {span} stages")
    law = " or ".join(laws)
    if len(stage_counts) > 1:
        law += ", depending on the row"
    sentence = f"{ONE_IN_TRANSIT}, and a lead time is {law}."
    return [sentence, STAGES_SEEN] if erlang else [sentence]


def _assumption_notes(cells: Collection[str]) -> list[str]:
    """Return the distinct `cells` of the column of assumptions, with each point made once."""
    for earlier, current in _EARLIER_WORDS.items():
        cells = [cell.replace(earlier, current) for cell in cells]
    notes = [BRIEF_PHASE_CAVEAT] if any(BRIEF_PHASE_CAVEAT in cell for cell in cells) else []
    laws = filter(None, map(_LEAD_TIME_SENTENCE.search, cells))
    stage_counts = {int((law[1] or "1").replace(",", "")) for law in laws}
    notes += _lead_time_notes(stage_counts, any(IDLE_STAGES in cell for cell in cells))

    others = []  # The further sentences of each cell.
    for cell in cells:
        rest = _LEAD_TIME_SENTENCE.sub("", cell)
        for known in (BRIEF_PHASE_CAVEAT, STAGES_SEEN, IDLE_STAGES):
            rest = rest.replace(known, "")
        others.append(re.split(r"(?<=\.)\s+(?=[A-Z])", rest.strip()) if rest.strip() else [])
    distinct = dict.fromkeys(sentence for own in others for sentence in own)
    in_all = [sentence for sentence in distinct if all(sentence in own for own in others)]
    in_some = [sentence for sentence in distinct if sentence not in in_all]
    notes += in_all
    if len(in_some) > _MOST_LISTED:
        return [*notes, f"Some rows assume more: see the sweep's column {ASSUMPTIONS}."]
    return notes + [f"In some rows: {sentence.removeprefix('Assumed: ')}" for sentence in in_some]


def _range_notes(ranges: Collection[str], ends: Collection[str]) -> list[str]:
    """Return the sentences on the ranges of a system's variables within which the bounds hold.

    `ranges` has the distinct cells that give those ranges, and `ends` those that say which ends of
    them the optimal policy reaches.
    """
    if not any(ranges):
        return []
    within = f"the ranges in the column {RANGES}"
    if len(ranges) == 1:
        within = f"these ranges: {next(iter(ranges))}"
    notes = [f"The optimum and the gaps hold within {within}."]
    if any(ends):
        opening, which = "The", next(iter(ends))
        if len(ends) > 1:
            opening = "The" if all(ends) else "In some rows the"
            which = f"see the column {RANGE_ENDS}"
        notes.append(
            f"{opening} optimal policy reaches the end of a range ({which}). Unless that is a real "
            "limit, a wider range may cost less."
        )
    return notes


def stated_caveat(cells: Mapping[str, Collection[str]]) -> str:
    """Return what a reader of the results must know, or "" if there is nothing.

    `cells` has the distinct cells of the solved rows in any of `CAVEAT_COLUMNS`, with "" for blank.
    """
    notes = _assumption_notes(cells.get(ASSUMPTIONS, ()))
    return " ".join(notes + _range_notes(cells.get(RANGES, ()), cells.get(RANGE_ENDS, ())))


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < float("inf")


def caveat_of_keys(keys: Collection[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Return the note on assumptions for results that have no column of assumptions.

    It is inferred from the `keys` that the models set, and from each row's values of any of
    `LEAD_TIME_KEYS`.
    """
    stage_counts, has_idle_stages = set[int](), False
    for row in rows:
        stages = int(row["lead_time_stages"]) if _is_positive(row.get("lead_time_stages")) else 1
        if any(_is_positive(row.get(key)) for key in _LEAD_TIMES):
            stage_counts.add(max(stages, 1))
        elif stages > 1:
            has_idle_stages = True
    # The phases of a base are not written out, so where they replace the rates they may be alike.
    hides_phases = "disruption_rate" not in keys and any(k.endswith("demand_rate") for k in keys)
    notes = [BRIEF_PHASE_CAVEAT] if hides_phases or _may_have_alike_phases({}, keys) else []
    return " ".join(notes + _lead_time_notes(stage_counts, has_idle_stages))
