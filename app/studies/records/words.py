"""A fit, and what its doubt costs, as they are printed and as a notebook shows them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qrgap.ctmc.display import Card
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.numerics.formatting import number
from qrgap.policies.qr.rule import QRPolicy
from qrgap.reading.dates import written
from qrgap.studies.records.account import tally
from qrgap.studies.records.drugs import SIDES
from qrgap.studies.records.rates import Rate

if TYPE_CHECKING:
    from qrgap.studies.records.doubting import Doubt, Spread
    from qrgap.studies.records.fitting import Fit

SHOWN_DRUGS = 20
FIGURES = ("gap_at_estimates", "mean_gap", "median_gap", "high_gap")  # Of a `Spread`.


def fit_card(fit: Fit) -> Card:
    """Return each drug's rates with their intervals, and what became of the rows."""
    drugs = list(fit._drugs.items())
    keys = list(drugs[0][1].rates)
    header = [fit.by or "", *(f"{key} (95%)" for key in keys), "Begun", "Ended"]
    header += [names.cv for names in SIDES]
    rows = [
        [
            name,
            *map(_rate_words, own.rates.values()),
            *(f"{side.seen.events:,}" for side in own.sides),
            *("" if side.cv is None else f"{side.cv:.2f}" for side in own.sides),
        ]
        for name, own in drugs[:SHOWN_DRUGS]
    ]
    remarks = [
        f"{name}: {remark}." if name else f"{remark}."
        for name, own in drugs[:SHOWN_DRUGS]
        for remark in own.remarks()
    ]
    more = [f"{len(drugs) - SHOWN_DRUGS:,} more drugs are in .table."] * (len(drugs) > SHOWN_DRUGS)
    kind = "Pooled estimates" if drugs[0][1].is_pooled else "Estimates"
    return Card(
        headline=[f"{kind} per year, from {' to '.join(map(written, fit.window))}."],
        rows=[row[fit.by is None :] for row in (header, *rows)],
        text_columns=int(fit.by is not None),
        notes=[*more, *remarks, *fit.notes, f"{fit._place}: {tally(fit._fates)}"],
    )


def doubt_card(doubt: Doubt) -> Card:
    """Return the gaps of the chosen policy and of the hedged rule."""
    chosen, hedged, has_target = doubt.chosen, doubt.hedged, doubt.model.fill_rate_target
    name = str(chosen.policy) if isinstance(chosen.policy, QRPolicy) else shown(doubt._label)
    headline = [f"Estimated: over the plausible rates, {name} {_loss(chosen)}."]
    if hedged.policy != chosen.policy:
        headline.append(f"The hedged rule {hedged.policy} {_loss(hedged)}.")
    header = ["Gap", "At the estimates", "Mean", "Median", "95th percentile", "Mean cost"]
    rows = [
        [
            label,
            *(_percent(getattr(spread, key)) for key in FIGURES),
            number(spread.mean_cost, max(3, len(f"{spread.mean_cost:.0f}"))),
            _percent(spread.misses),
        ]
        for label, spread in ((f"chosen {name}", chosen), (f"hedged {hedged.policy}", hedged))
    ]
    return Card(
        name=doubt.model.name,
        headline=headline,
        rows=[row if has_target else row[:-1] for row in ([*header, "Misses target"], *rows)],
        heading="In doubt, per year, with 95% intervals",
        clauses=[f"{key} {_rate_words(rate)}" for key, rate in doubt._rates.items()],
        notes=doubt.notes,
    )


def _rate_words(rate: Rate) -> str:
    """Return an estimate with its interval."""
    value, low, high = (None if each is None else float(f"{each:.3g}") for each in rate[:3])
    interval = "" if low is None or high is None else f" ({number(low)} to {number(high)})"
    return ("blank" if value is None else number(value)) + interval


def _percent(share: float | None) -> str:
    if share is None:
        return "-"
    return f"{number(round(float(f'{100 * share:.2g}'), 2))}%"


def _loss(spread: Spread) -> str:
    if spread.mean_gap is None:
        return "always misses the fill rate target"
    loss = f"costs {_percent(spread.mean_gap)} more than the optimum on average"
    if spread.misses:
        return f"misses the fill rate target in {_percent(spread.misses)} of draws, and else {loss}"
    return loss
