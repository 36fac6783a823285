"""`doubt`: a rule's gap over the rates that the records leave plausible, and a rule that hedges.

Each estimated rate is drawn from the distribution behind its interval, independently of the
others. Each draw is a model, whose optimum is solved. The search for a rule that does well on
average uses draws of its own, so that the figures reported for that rule are not flattered.

A *rule* is a (Q1,Q2,R1) ordering policy, and a policy's *gap* is its cost / the optimal cost − 1.
The *chosen* policy is fixed at the estimated rates. The *hedged* rule is the one that the search
finds. A model's inputs are its *keys*, and a *base* gives those that have no estimate.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import callback, located, shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError, warn
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import BACKORDERED, LOST, SERVED, shortfall
from qrgap.ctmc.systems.kinds import record_of
from qrgap.io.formats.documents import json_keys
from qrgap.io.formats.models import base_keys
from qrgap.io.formats.results import result_heading
from qrgap.io.reading.rows import Notify
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.qr_rule import QRPolicy, rule_text
from qrgap.policies.named import Wanted, labelled_policies, resolve
from qrgap.policies.optimal import optimum_view, solve
from qrgap.policies.search.best_rule import best_qr, checked_seconds
from qrgap.policies.search.local_search import Place, descend
from qrgap.policies.text.caveats import brief_phase_caveats
from qrgap.records.fitting import Base, Estimates, Fit, Hospital, estimates_of
from qrgap.records.rates import Rate, rate_words

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qrgap.doubt", 1
_DRAWS, _DRAWS_IF_SLOW, _FEWEST_DRAWS, _MOST_DRAWS = 400, 40, 10, 100_000
_SEARCH_SHARE = 1 / 4  # The draws of the search for a hedged rule, as a share of those reported.
_SECONDS = 60.0  # For each search, by default.
_GAP_FIELDS = ("gap_at_estimates", "mean_gap", "median_gap", "high_gap")  # Of a `Spread`.
# The share of the models in which the rule may miss a fill rate target.
_MOST_MISSES = 0.05
# The least (Q1, Q2, R1, R2) that is searched. Where demand is always served there is no R2.
_LEAST_RULE = {
    SERVED: (1, 1, 0),
    LOST: (1, 1, 0, -1),
    BACKORDERED: (1, 1, -MAX_STATES, -MAX_STATES),
}


class Solved(NamedTuple):
    """A model, and its optimal cost."""

    model: Hospital
    optimum: float
    has_ranges: bool = False  # Whether the optimum is proved only within ranges of the state.

    def evaluate(self, policy: Policy) -> tuple[float, float]:
        """Return a policy's cost, and by how much its fill rate is below the target, or else 0."""
        run, target = engine_for(self.model).run(policy), self.model.fill_rate_target
        if target is None:
            return run.cost()[0], 0.0
        found = run.evaluation()
        fill_rate = found.fill_rate or 0.0
        return found.cost, shortfall(target, fill_rate)


@dataclass(frozen=True)
class Spread:
    """A policy's gaps, as fractions, over the draws in which it meets any fill rate target.

    Attributes
    ----------
    policy : Policy
    gap_at_estimates, mean_gap, median_gap, high_gap : float or None
        The last is the 95th percentile. None where the target is missed throughout.
    mean_cost : float
        Over all draws.
    misses : float
        The share of the draws in which it misses the target.
    gaps : tuple
        In each draw, and None where it misses the target.
    """

    policy: Policy
    gap_at_estimates: float | None
    mean_gap: float | None
    median_gap: float | None
    high_gap: float | None
    mean_cost: float
    misses: float
    gaps: tuple[float | None, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Doubt(Displayed):
    """Estimates of what a rule loses because the rates are not known. `doubt` returns one.

    Attributes
    ----------
    model : Model or PeriodicModel
        At the estimates.
    chosen, hedged : Spread
        The chosen policy, and the rule that a local search found to do well on average. Each has
        its `policy`, `gap_at_estimates`, `mean_gap`, `median_gap`, `high_gap` (the 95th
        percentile), `mean_cost`, and the share of draws in which it `misses` a fill rate target.
    seed : int
    notes : tuple of str
    draws : pandas.DataFrame
        Each draw's rates, ``optimal_cost``, ``chosen_gap`` and ``hedged_gap``.

    Examples
    --------
    >>> import qrgap
    >>> import pandas
    >>> shortages = pandas.DataFrame({"start": ["2020-03-01", "2022-06-15"],
    ...                               "end": ["2020-04-10", "2022-07-01"]})
    >>> found = qrgap.fit(shortages, ("2020-01-01", "2024-01-01"))
    >>> result = qrgap.doubt(found, demand_rate=144, holding_cost=1, secondary_fixed_cost=10,
    ...                      draws=20)
    >>> result.draws.shape
    (20, 5)
    """

    model: Hospital
    chosen: Spread
    hedged: Spread
    seed: int
    notes: tuple[str, ...] = field(repr=False)
    _rates: Mapping[str, Rate] = field(repr=False, kw_only=True)
    _solved: Sequence[Solved] = field(repr=False, kw_only=True)
    _label: str = field(repr=False, kw_only=True)

    def _columns(self) -> dict[str, Sequence[float | None]]:
        """Return the columns of `draws`."""
        rates = {key: [getattr(each.model, key) for each in self._solved] for key in self._rates}
        gaps = {"chosen_gap": list(self.chosen.gaps), "hedged_gap": list(self.hedged.gaps)}
        return {**rates, "optimal_cost": [each.optimum for each in self._solved], **gaps}

    @cached_property
    def draws(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._columns(), dtype=float)

    def to_dict(self) -> dict[str, object]:
        """Return what ``qrgap doubt --json`` prints."""

        def entry(spread: Spread) -> dict[str, object]:
            figures = {key: getattr(spread, key) for key in (*_GAP_FIELDS, "mean_cost", "misses")}
            written = getattr(spread.policy, "to_dict", lambda: None)
            return {"policy": written(), **figures}

        rates = {
            k: {"estimate": r.value, "low": r.low, "high": r.high} for k, r in self._rates.items()
        }
        return {
            **result_heading(FORMAT, VERSION),
            "model": json_keys(self.model.to_dict()),
            "rates": rates,
            "chosen": {"name": self._label, **entry(self.chosen)},
            "hedged": entry(self.hedged),
            "seed": self.seed,
            "notes": list(self.notes),
            "draws": self._columns(),
        }

    def _card(self) -> Card:
        """Return the gaps of the chosen policy and of the hedged rule."""
        chosen, hedged, has_target = self.chosen, self.hedged, self.model.fill_rate_target
        terms = record_of(self.model).qr_terms
        name, hedged_name = (
            rule_text(policy, terms) if isinstance(policy, QRPolicy) else shown(self._label)
            for policy in (chosen.policy, hedged.policy)
        )
        headline = [f"Estimated: over the plausible rates, {name} {_loss(chosen)}."]
        if hedged.policy != chosen.policy:
            headline.append(f"The hedged rule {hedged_name} {_loss(hedged)}.")
        header = ["Gap", "At the estimates", "Mean", "Median", "95th percentile", "Mean cost"]
        rows = [
            [
                label,
                *(_percent(getattr(spread, key)) for key in _GAP_FIELDS),
                number(spread.mean_cost, max(3, len(f"{spread.mean_cost:.0f}"))),
                _percent(spread.misses),
            ]
            for label, spread in ((f"chosen {name}", chosen), (f"hedged {hedged_name}", hedged))
        ]
        return Card(
            name=self.model.name,
            headline=headline,
            rows=[row if has_target else row[:-1] for row in ([*header, "Misses target"], *rows)],
            heading="The estimated rates, per year, with 95% intervals",
            clauses=[f"{key} {rate_words(rate)}" for key, rate in self._rates.items()],
            notes=self.notes,
        )


def _drawn_models(
    model: Hospital,
    rates: Mapping[str, Rate],
    count: int,
    seed: Sequence[int],
    centred: bool = False,
) -> list[Hospital]:
    """Return models whose rates are a Latin hypercube: one draw from each equal slice of each.

    If `centred` it is the slice's middle, so that no freak draw steers a search.
    """
    rng, drawn = np.random.default_rng(seed), {}
    for key, rate in rates.items():
        assert rate.distribution is not None
        shares = (rng.permutation(count) + (0.5 if centred else rng.random(count))) / count
        drawn[key] = rate.distribution.quantiles(shares).tolist()
    return [model.replace(**{key: drawn[key][i] for key in drawn}) for i in range(count)]


def _solve_draw(model: Hospital, keys: Sequence[str]) -> Solved:
    """Solve a model. A refusal names the values of its drawn `keys`."""
    with located(f"At {' and '.join(f'{key} = {getattr(model, key):.3g}' for key in keys)}"):
        if (optimal := solve(model)).lower_bound <= 0:
            raise InputError("the optimal cost is 0, so there is no gap. Give the model a cost.")
    return Solved(model, optimal.cost, optimum_view(optimal).ranges is not None)


class _OutOfTime(Exception):
    """Ends the search for a hedged rule at its time limit."""


def _hedged_rule(
    solved: Sequence[Solved], start: QRPolicy, seconds: float, tried: Callable[[int], object]
) -> tuple[QRPolicy, bool]:
    """Return the rule of least mean gap that is found from `start`, and whether the search ended.

    Meeting a fill rate target in all but a few of the models comes before the gap. `tried` is told
    how many rules have been scored. A `Place` is a rule's (Q1, Q2, R1), with R2 where it has one.
    """
    least = _LEAST_RULE[solved[0].model.stock_outs]
    first = (start.q1, start.q2, start.r1, start.r2)[: len(least)]
    known: dict[Place, tuple[float, float]] = {}
    deadline = time.monotonic() + seconds

    def rule(place: Place) -> QRPolicy:
        q1, q2, r1, r2, *_ = *place, 0
        return QRPolicy(q1, q2, r1, start.top_up, r2)

    def score(place: Place) -> tuple[float, float]:
        """Return a rule's shortfall in fill rate, and then its mean cost over the optimum."""
        if place not in known:
            if time.monotonic() >= deadline:
                raise _OutOfTime
            known[place] = math.inf, math.inf
            with contextlib.suppress(InputError):  # Such as a rule that passes the capacity.
                costs, shortfalls = np.array([each.evaluate(rule(place)) for each in solved]).T
                ratio = np.mean(costs / [each.optimum for each in solved])
                # Rounding must not pass for a gain, or the search would wander along a plateau.
                known[place] = np.quantile(shortfalls, 1 - _MOST_MISSES), round(ratio, 8)
            tried(len(known))
        return known[place]

    step = max(1, max(map(abs, first)) // 8)
    ranges = [range(low, MAX_STATES) for low in least]
    if not solved[0].model.has_secondary:  # Q2 and R2 have no effect, so they stay as they are.
        ranges[1::2] = [range(value, value + 1) for value in first[1::2]]
    try:
        return rule(descend(score, first, [step] * len(first), ranges)), True
    except _OutOfTime:
        return rule(min(known, key=known.__getitem__, default=first)), False


def _spread(policy: Policy, centre: Solved, solved: Sequence[Solved]) -> Spread:
    """Return a policy's gaps in the model at the estimates, `centre`, and in the `solved` draws."""
    results = [each.evaluate(policy) for each in (centre, *solved)]
    first, *gaps = (
        None if shortfall else max(0.0, cost / each.optimum - 1)
        for (cost, shortfall), each in zip(results, (centre, *solved), strict=True)
    )
    mean = median = high = None
    if met := [gap for gap in gaps if gap is not None]:
        mean, (median, high) = float(np.mean(met)), np.quantile(met, [0.5, 0.95]).tolist()
    cost = float(np.mean([cost for cost, _ in results[1:]]))
    return Spread(policy, first, mean, median, high, cost, 1 - len(met) / len(gaps), tuple(gaps))


def _draw_count(draws: object, model: Hospital) -> int:
    """Return the number of draws: as given, or else the default for this kind of model."""
    if draws is None:
        return _DRAWS if record_of(model).solves_quickly else _DRAWS_IF_SLOW
    if (count := whole("draws", draws, _FEWEST_DRAWS)) > _MOST_DRAWS:
        raise LimitError(f"draws is {count:,}, and the limit is {_MOST_DRAWS:,}. Give fewer.")
    return count


def _is_better(hedged: Spread, chosen: Spread) -> bool:
    """Return whether the hedged rule misses a target less often, or else has a lower mean gap."""
    hedged_misses, chosen_misses = (max(each.misses, _MOST_MISSES) for each in (hedged, chosen))
    if hedged_misses != chosen_misses:
        return hedged_misses < chosen_misses
    return (hedged.mean_gap or 0) < (chosen.mean_gap or 0) - TOLERANCE


def _search_note(model: Hospital, draws: int, ended: bool, is_better: bool) -> str:
    """Return how the hedged rule was sought, and how that search ended."""
    aim = "the least mean gap"
    if model.fill_rate_target:
        aim += f" among rules that meet the target in {1 - _MOST_MISSES:.0%} of draws"
    note = f"The hedged rule comes from a local search for {aim}, over {draws} separate draws."
    if not ended:
        note += " The time limit cut it short."
    if not is_better:
        note += " It found none better than the chosen rule."
    return note


def estimate_gaps(
    estimates: Estimates,
    drug: str | None,
    base: Base,
    keys: Mapping[str, object],
    labelled: tuple[str, Wanted],
    draws: int | None,
    seed: int,
    time_limit: float | None,
    progress: Callable[[str], object],
    notify: Notify,
) -> Doubt:
    """Do the work of `doubt`. `notify` is told of rates that come from the base.

    `labelled` is the chosen policy's label, and that policy or its name.
    """
    model, given = estimates.model(drug, base, keys, notify), base_keys(keys)
    estimated = estimates.drug_named(drug)[1].rates
    rates = {key: r for key, r in estimated.items() if r.value is not None and key not in given}
    if not rates:
        raise InputError(
            "No rate of the model is an estimate, so none is in doubt. Use qrgap solve."
        )
    count, seed = _draw_count(draws, model), whole("seed", seed, 0)
    seconds = checked_seconds(time_limit, _SECONDS)
    label, wanted = labelled
    notes = []
    policy = None if wanted == "best-qr" else resolve(model, wanted)
    centre = _solve_draw(model, list(rates))
    if not isinstance(start := policy, QRPolicy):
        progress("the best rule at the estimates")
        found = best_qr(model, time_limit=seconds)
        start = found.policy
        if policy is None:
            kind = "the best"
            if not record_of(model).has_rule_bounds and not found.proved:
                kind = "the cheapest that a local search found"
            elif not found.proved:
                kind = "the cheapest found within the time limit"
            notes.append(f"The chosen rule is {kind} at the estimates.")
    policy = policy or start
    centre.evaluate(policy)  # A policy that does not fit is refused before the long work.
    search_count = max(_FEWEST_DRAWS, min(round(count * _SEARCH_SHARE), _DRAWS))
    models = _drawn_models(model, rates, count, (seed, 0))
    models += _drawn_models(model, rates, search_count, (seed, 1), centred=True)
    solved: list[Solved] = []
    for each in models:
        progress(f"{len(solved):,} of {len(models):,} draws solved")
        solved.append(_solve_draw(each, list(rates)))
    rule, ended = _hedged_rule(
        solved[count:], start, seconds, lambda tried: progress(f"rules tried: {tried:,}")
    )
    chosen, hedged = (_spread(each, centre, solved[:count]) for each in (policy, rule))
    is_better = _is_better(hedged, chosen)
    if not is_better and isinstance(policy, QRPolicy):
        hedged = chosen
    notes += [
        _search_note(model, search_count, ended, is_better),
        f"These are estimates from {count:,} random draws of the rates, with seed {seed}, and are "
        "not proved bounds. Each gap is measured against the optimum for that draw's rates. The "
        "model's other keys are taken as exact.",
        *brief_phase_caveats(record_of(model)),
        *record_of(model).assumptions,
    ]
    if any(each.has_ranges for each in solved):
        notes.append("Each draw's optimum holds within ranges of its own, as in qrgap solve.")
    return Doubt(
        model,
        chosen,
        hedged,
        seed,
        tuple(notes),
        _rates=rates,
        _solved=solved[:count],
        _label=label,
    )


def doubt(
    fit: Fit,
    drug: str | None = None,
    base: Base = None,
    *,
    policy: Wanted = "best-qr",
    draws: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[str], object] | None = None,
    **keys: object,
) -> Doubt:
    """Estimate how a rule's gap is spread over the plausible rates, and find one that hedges.

    Parameters
    ----------
    fit : Fit
    drug, base, **keys
        As for `Fit.model`. A rate that is given as a key is taken as exact.
    policy : policy, name or function
        The chosen policy, as for `evaluate`. It is chosen at the estimates, and then held fixed.
    draws : int, optional
        How many models to solve: 400, or 40 with lead times, stock-outs, demand sizes or packs.
    seed : int
        The same seed gives the same draws.
    time_limit : float, optional
        Seconds for each of the two searches for a rule, by default 60.
    progress : callable, optional
        Called often with a few words on where the work stands.

    Returns
    -------
    Doubt
        The gaps of the `chosen` policy and of a `hedged` rule. They are estimates, and no bounds.

    Examples
    --------
    >>> import qrgap
    >>> import pandas
    >>> shortages = pandas.DataFrame({"start": ["2020-03-01", "2022-06-15"],
    ...                               "end": ["2020-04-10", "2022-07-01"]})
    >>> found = qrgap.fit(shortages, ("2020-01-01", "2024-01-01"))
    >>> result = qrgap.doubt(found, demand_rate=144, holding_cost=1, secondary_fixed_cost=10,
    ...                      draws=20)
    >>> result.chosen.gap_at_estimates < 1e-9 < result.chosen.mean_gap
    True
    """
    estimates = estimates_of(fit)
    callback("progress", progress)
    (labelled,) = labelled_policies([policy])
    settings = draws, seed, time_limit, progress or (lambda _: None)
    return estimate_gaps(estimates, drug, base, keys, labelled, *settings, warn)


def _percent(share: float | None) -> str:
    """Return a share as a percentage with two digits, or "-" for None."""
    if share is None:
        return "-"
    return f"{number(round(float(f'{100 * share:.2g}'), 2))}%"


def _loss(spread: Spread) -> str:
    """Return what a policy loses, as the end of a sentence that starts with its name."""
    if spread.mean_gap is None:
        return "always misses the fill rate target"
    loss = f"costs {_percent(spread.mean_gap)} more than the optimum on average"
    if spread.misses:
        misses = f"misses the fill rate target in {_percent(spread.misses)} of draws"
        return f"{misses}, and in the others {loss}"
    return loss
