"""What a reader must know beside the numbers: what the optimum sees, assumes and mixes."""

from __future__ import annotations

from collections.abc import Sequence

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.formatting import number, printable
from qrgap.ctmc.record import BACKORDERED, SystemRecord
from qrgap.policies.view import OptimumView

# Whether the supplier delivers is plain to see. Which of several such phases it is in may be, as
# with a warning, or may not, as with the stages of a duration. A model does not say which.
_ONLY_AN_UPPER_BOUND = "a gap is only an upper bound on what can be saved."
BRIEF_PHASE_CAVEAT = f"The optimum sees every phase. If you cannot, {_ONLY_AN_UPPER_BOUND}"
_MOST_PHASES_NAMED = 5
# A supplier is in effect never used if it supplies less than the first share of the units, or less
# than the second at a cost that the tolerance hides.
_NEGLIGIBLE_SHARE, _SMALL_SHARE = 1e-7, 1e-3


def phase_caveats(record: SystemRecord) -> list[str]:
    """Return the warning that the optimum tells apart phases that look alike, if there are any."""
    if not record.alike_phases:
        return []
    groups = ", and also ".join(map(_listed_phases, record.alike_phases))
    return [
        f"The optimum sees every phase: it tells apart {groups}. If you cannot, as with stages "
        f"that only shape a duration, {_ONLY_AN_UPPER_BOUND}"
    ]


def brief_phase_caveats(record: SystemRecord) -> list[str]:
    """Return `phase_caveats` without the phases' names, to fit one line of a figure."""
    return [BRIEF_PHASE_CAVEAT] if record.alike_phases else []


def _listed_phases(names: Sequence[str]) -> str:
    *first, last = (f'"{printable(name)}"' for name in names[:_MOST_PHASES_NAMED])
    if len(names) > _MOST_PHASES_NAMED:
        last = f"{len(names) - len(first)} more"
    return f"{', '.join(first)} and {last}"


def optimal_name(optimum: OptimumView) -> str:
    """Return what to call the optimum's one policy, where it is shown alone."""
    return "the optimal mixture's first policy" if optimum.is_mixed else "the optimal policy"


def which_policy(optimum: OptimumView) -> str:
    """Return a sentence for a file that holds one policy of a mixture, or "" if none is mixed."""
    if not optimum.is_mixed:
        return ""
    return (
        "The optimum mixes two policies. This is the first, which meets the fill rate target alone "
        f"and costs {number(optimum.mixing_saves, 6)} more."
    )


def optimum_notes(optimum: OptimumView) -> list[str]:
    """Return the sentences that go with the optimum wherever it is shown in full."""
    notes = _target_notes(optimum)
    if optimum.record.stock_outs == BACKORDERED:
        notes += unused_secondary_notes("The optimal policy", optimum.evaluations[0], optimum)
    return [*notes, *optimum.record.assumptions]


def _target_notes(optimum: OptimumView) -> list[str]:
    """Return how the optimum meets a fill rate target, if there is one."""
    record = optimum.record
    if record.fill_rate_target is None:
        return []
    target = f"the fill rate target of {number(100 * record.fill_rate_target, 12)}%"
    notes = [f"One policy meets {target} at the least cost, so mixing saves nothing."]
    if optimum.is_mixed:
        saves = number(optimum.mixing_saves, 6)
        if optimum.mixing_saves > 0:
            saves += f" ({number(100 * optimum.mixing_saves / optimum.cost, 5)}% of the optimum)"
        notes = [
            f"The optimum meets {target} by mixing two policies. Each share is of time in the long "
            "run, and is not a chance per decision.",
            f"Mixing saves {saves} over the first policy alone. Another policy may meet the target "
            "for less, so at most that much of an excess cost is due to mixing.",
        ]
    if optimum.lost_unit_price:
        that_much = "that much more" if record.lost_sale_cost else "that much"
        notes.append(
            f"The target's price is {number(optimum.lost_unit_price, 6)}: the optimum acts as if "
            f"each lost unit cost {that_much}."
        )
    return notes


def unused_secondary_notes(label: str, evaluation: Evaluation, optimum: OptimumView) -> list[str]:
    """Return a warning if a policy with backorders has secondary orders, but too few to matter."""
    if optimum.record.stock_outs != BACKORDERED:
        return []
    share = (evaluation.secondary_unit_rate or 0.0) / evaluation.means["demanded"]
    paid = evaluation.secondary_ordering_cost or 0.0
    is_hidden = 0 < paid <= optimum.tolerance * evaluation.cost and share < _SMALL_SHARE
    if share == 0 or not (share <= _NEGLIGIBLE_SHARE or is_hidden):
        return []
    return [
        f"{label} in effect never uses the secondary supplier: those orders cost "
        f"{number(paid, 2)} per unit of time, so do not quote its secondary reorder point."
    ]
