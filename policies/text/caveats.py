"""What a reader must know beside the numbers: what the optimum sees, assumes and mixes.

A `SystemRecord` holds the facts about a system that outputs need, and an `OptimumView` those about
its optimum. With a fill rate target, the optimum may *mix* two policies, each for a share of the
time. Phases of the supplier *look alike* if whether it delivers does not tell them apart.
"""

from __future__ import annotations

from collections.abc import Sequence

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.formatting import number, printable
from qrgap.ctmc.record import BACKORDERED, SystemRecord
from qrgap.policies.view import OptimumView

# Whether the supplier delivers is plain to see. Which of several such phases it is in may be, as
# with a warning, or may not, as with the stages of a duration. A model does not say which.
_KNOWS_THE_PHASE = "The optimal policy knows the supplier's phase"
_MAY_OVERSTATE = "a gap may overstate your saving."
BRIEF_PHASE_CAVEAT = f"{_KNOWS_THE_PHASE}. If you cannot know it, {_MAY_OVERSTATE}"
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
        f"{_KNOWS_THE_PHASE}: it tells apart {groups}. If you cannot, as when phases are only the "
        f"stages of one duration, {_MAY_OVERSTATE}"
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
            f"The optimum meets {target} by mixing two policies: it follows each for long "
            "stretches, for its share of the time. It does not draw lots at each decision.",
            f"Mixing saves {saves} over using the first policy all the time. Another single policy "
            "may meet the target for less, so mixing explains at most that much of an excess cost.",
        ]
    if optimum.lost_unit_price:
        more = " more" if record.lost_sale_cost else ""
        notes.append(
            f"To meet the target, the optimum acts as if each lost unit cost "
            f"{number(optimum.lost_unit_price, 6)}{more}. This is the target's Lagrange multiplier."
        )
    return notes


def unused_secondary_notes(label: str, evaluation: Evaluation, optimum: OptimumView) -> list[str]:
    """Return a warning if a policy with backorders has secondary orders, but too few to matter.

    `label` names the policy, and `evaluation` is its own.
    """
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
