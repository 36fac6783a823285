"""The best (Q1,Q2,R1,R2) rule: the entry points of the search, and of a certificate's cover.

The unrestricted optimum bounds every rule, so if the rule that resembles the optimal policy costs
no more, that is the proof. Otherwise a local search improves on that rule, and branch and bound
closes each region of rules whose bound is within tolerance of the cheapest rule so far.

A *region* is a set of rules with each parameter in a range, and the *root* is the region of all the
rules asked for. The *incumbent* is the cheapest rule so far. A `Strategy` evaluates rules and
bounds regions in one kind of model. A *cover* is a list of regions that hold every rule, each with
the relative values that prove its bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real

from qrgap.ctmc.description import Ranges
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.checks import amount, callback
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.numerics.formatting import floor, number
from qrgap.ctmc.record import QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of, record_of
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.kinds.qr_rule import QRPolicy, rule_text
from qrgap.policies.optimal import Solution, optimum_view, solve
from qrgap.policies.search.branch_and_bound import Strategy, Tree
from qrgap.policies.search.cover import Cover, build_cover
from qrgap.policies.search.local_strategy import LocalStrategy
from qrgap.policies.search.regions import (
    Limit,
    Limits,
    Region,
    checked_limits,
    limits_in_words,
    root_region,
)
from qrgap.policies.search.skip_free_search import SkipFreeStrategy
from qrgap.policies.text.figures import rule_kind

__all__ = ["BestQR", "NoRule", "best_qr", "checked_seconds", "cover_of", "root_region", "search"]

# Past its limit, a search may take this long to evaluate a first rule, and to settle ties.
_GRACE_SECONDS = 0.7


class NoRule(InputError):
    """No rule was found that has a cost and meets the fill rate target."""


@dataclass(frozen=True)
class BestQR(Displayed):
    """The result of the search for the best (Q1,Q2,R1) rule.

    Attributes
    ----------
    policy : QRPolicy
        The best of the rules that were asked for if `proved`, and otherwise the cheapest found.
    cost : float
        Its cost.
    lower_bound : float
        No rule that meets `case`, `top_up`, `limits` and the model's fill rate target costs less.
        Any other rule may.
    proved : bool
        Whether the search ended by itself. `lower_bound` is then within 1e-9 of `cost`, unless the
        cost is itself below rounding.
    nodes : int
        The regions of rules that were bounded: 0 if the unrestricted optimum was the proof.
    case : int or None
        The Case that was asked for. The rule's own is ``policy.case``.
    top_up : bool
        Whether rules with the top-up were asked for.
    limits : mapping
        For each of "q1", "q2", "r1" and "r2" that was limited, its first and last allowed value.
        None is no end.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> best = qrgap.best_qr(model)
    >>> round(best.cost, 4), best.proved
    (12.3427, True)
    """

    policy: QRPolicy
    cost: float
    lower_bound: float
    proved: bool
    nodes: int
    case: int | None
    top_up: bool
    limits: Limits = field(default_factory=dict, hash=False)
    _model: AnySystem | None = field(default=None, repr=False, compare=False, kw_only=True)
    _get_evaluation: Callable[[], Evaluation] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )
    _ranges: Ranges | None = field(default=None, repr=False, compare=False, kw_only=True)

    def _card(self) -> Card:
        record = None if self._model is None else record_of(self._model)
        has_target = record is not None and record.fill_rate_target is not None
        kind = rule_kind(self.case, has_target=has_target)
        lead = f"The best {kind}"
        if not self.proved:
            meets = " that meets the target" if has_target else ""
            lead = f"Not proved. The cheapest {rule_kind(self.case)} found{meets}"
        headline, no = [f"{lead}: {self.policy.describe(self._model)}."], "No"
        if self.limits:
            headline.insert(0, f"Only rules with {limits_in_words(self.limits)} were searched.")
            no = "Within those limits, no"
        # The bound holds for one kind only: with a fixed primary cost, the other may be cheaper.
        terms = None if record is None else record.qr_terms
        top_up = self.top_up if terms is None or terms.can_fail else None
        searched = rule_kind(self.case, top_up, has_target)
        rows = [
            ["Rule", "Cost", f"{no} {searched} costs less than"],
            [rule_text(self.policy, terms), number(self.cost), floor(self.lower_bound)],
        ]
        notes = [] if self._ranges is None else self._ranges.sentences("The bound holds")
        if record is not None:
            notes += record.assumptions[:1]
        return Card(headline=headline, rows=rows, notes=notes)


def kept_evaluation(found: BestQR) -> Evaluation | None:
    """Return the evaluation of the rule that was `found`, if its search kept the means."""
    return None if found._get_evaluation is None else found._get_evaluation()


def best_qr(
    model: AnySystem,
    case: int | None = None,
    top_up: bool = True,
    *,
    q1: Limit = None,
    q2: Limit = None,
    r1: Limit = None,
    r2: Limit = None,
    time_limit: float | None = None,
    progress: Reporter | None = None,
) -> BestQR:
    """Find the best (Q1,Q2,R1) rule, and prove it. No search range is needed.

    Where demand can be lost or backordered, the rule has a secondary reorder point R2 as well. With
    a fill rate target, the best rule is the cheapest that meets it.

    For a `PeriodicModel` the search is local. Its rule's cost is proved, but a better rule may
    exist, unless the result says that it is `proved`.

    Parameters
    ----------
    model : Model or PeriodicModel
    case : {1, 2, 3}, optional
        Search only the paper's Case 1 (Q2 < R1), 2 (R1 ≤ Q2 ≤ Q1 + R1) or 3 (Q2 > Q1 + R1).
        R2 + Q2 takes the place of Q2 where there is an R2.
    top_up : bool
        False searches the rules that do not top up on recovery.
    q1, q2, r1, r2 : int, (first, last) or range, optional
        Fix or limit a parameter. Both `first` and `last` are included, and None is no end. A range
        must have a step of 1. The result and its bound then cover only the rules within the limits.
    time_limit : float, optional
        Seconds of search after which to return the cheapest rule so far, as not proved. By default
        there is no limit, or 60 seconds in a model with lead times, stock-outs, demand sizes or
        packs. ``math.inf`` is no limit.
    progress : callable, optional
        Called with a `Progress` at each branching.

    Returns
    -------
    BestQR
        The rule, its cost, and a lower bound on the cost of every rule that was asked for.

    Raises
    ------
    InputError
        If no rule meets the limits, the Case and the model's capacity together, or none is found
        that meets its fill rate target.

    Notes
    -----
    The proof is of the cost, to 1e-9, so the last digits of a very large quantity are not proved.
    Ties go to the smallest Q1, then R1, then Q2.

    With lead times, stock-outs, demand sizes or packs, ties are settled by lowering Q1, and then
    moving R1, Q2 and R2 toward 0. A smaller tied rule may exist that no such move reaches. A rule
    whose cost depends on where it starts, as can happen with packs, is left out.

    Neither compiling nor finding the optimum counts against the time limit.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> print(qrgap.best_qr(model).policy)
    (1, 26, 0)
    >>> qrgap.best_qr(model, q1=10, r1=(5, None)).limits
    {'q1': (10, 10), 'r1': (5, None)}
    """
    callback("progress", progress)
    limits = checked_limits(model, q1=q1, q2=q2, r1=r1, r2=r2)
    root = root_region(model, case, top_up, limits)
    checked_seconds(time_limit)  # A bad limit is refused before the optimum is sought.
    found = search(root, solve(model), time_limit, progress)
    # What the search kept for an evaluation is large, and only a comparison uses it.
    return replace(found, limits=limits, _get_evaluation=None)


def checked_seconds(time_limit: float | None, default: float = math.inf) -> float:
    """Return the seconds that a search may take."""
    if time_limit is None:
        return default
    if isinstance(time_limit, Real) and time_limit == math.inf:
        return math.inf
    return amount("time_limit", time_limit)


def strategy_for(root: Region, optimal: Solution) -> Strategy:
    """Return how to search the rules of a solved model. This is the one place that picks."""
    optimum = optimum_view(optimal)
    if not optimum.record.has_rule_bounds:
        return LocalStrategy(root, optimal)
    if optimal.model.is_simple:
        return SkipFreeStrategy(root, optimal, optimum.proof)
    # Late, to keep the skip-free engine's start-up short.
    from qrgap.mdp.transit.engine import TransitOptimum

    if isinstance(optimum.proof, TransitOptimum):
        from qrgap.policies.search.transit_search import TransitStrategy

        return TransitStrategy(root, optimal, optimum.proof)
    from qrgap.policies.search.general_search import GeneralStrategy

    return GeneralStrategy(root, optimal, optimum.proof)


def search(
    root: Region, optimal: Solution, time_limit: float | None, progress: Reporter | None
) -> BestQR:
    """Return the best rule of `root` in the model that `optimal` solves, or raise NoRule.

    If time or memory runs out, the result has the cheapest rule so far and a bound that holds.
    """
    model = optimal.model
    if progress is not None:
        progress(Progress("best rule", 0, optimal.lower_bound, math.inf))
    strategy = strategy_for(root, optimal)
    seconds = checked_seconds(time_limit, strategy.default_seconds)
    deadline = clock.now() + seconds
    incumbent = strategy.new_incumbent()
    tree = Tree(strategy.bounder(incumbent), incumbent, root, strategy.optimum_bound)

    def report() -> None:
        if progress is None:
            return
        lower = min(tree.lower_bound, incumbent.cost)
        if lower < math.inf:  # Otherwise no rule is left that could meet the target.
            rule = None if incumbent.rule is None else root.policy(incumbent.rule)
            progress(Progress("best rule", tree.nodes, lower, incumbent.cost, _rule=rule))

    try:
        with clock.within(deadline + _GRACE_SECONDS):
            first = strategy.first_rule(deadline)
            incumbent.offer(first)
            if not tree.is_closed:
                report()
                strategy.search_locally(incumbent, first, deadline)
        if not tree.is_closed:
            report()
            with clock.within(deadline):
                for _ in tree.splits():
                    report()
                strategy.polish(incumbent)
    except clock.OutOfTime:
        pass
    except MemoryError:
        if incumbent.rule is None:
            raise

    if incumbent.rule is None:
        terms = qr_terms_of(model)
        if terms.fill_rate_target is None:
            raise _no_cost_error(incumbent.last_failure, root.top_up, seconds)
        raise _missed_target_error(terms, tree.is_closed, clock.now() < deadline, seconds)
    proved = tree.is_closed
    with clock.within(deadline + _GRACE_SECONDS):
        final = strategy.final_rule(incumbent)
    lower = min(tree.lower_bound, incumbent.cost, final.cost) * (1 - PADDING * TOLERANCE)
    return BestQR(
        root.policy(final.rule),
        final.cost,
        lower,
        proved,
        tree.nodes,
        root.case,
        root.top_up,
        _model=model,
        _get_evaluation=final.get_evaluation,
        _ranges=optimum_view(optimal).ranges,
    )


def _no_cost_error(last_failure: Exception | None, top_up: bool, seconds: float) -> Exception:
    """Return the error of a search in which no rule could be evaluated."""
    if last_failure is None:
        kind = "rule with top-up" if top_up else "rule without top-up"
        return NoRule(
            f"No {kind} could be evaluated within the time limit of {seconds:g} s. Raise the "
            "limit, or count stock in larger units."
        )
    if not isinstance(last_failure, InputError):
        return last_failure
    return NoRule(
        "No rule that was tried could be evaluated, though another might be. Raise the time "
        f"limit, or count stock in larger units. The last failed thus: {last_failure}"
    )


def _missed_target_error(terms: QRTerms, proved: bool, in_time: bool, seconds: float) -> NoRule:
    """Return the error of a search in which no rule met the fill rate target.

    `proved` says that no rule can, and `in_time` that the search ended before its time limit.
    """
    target = f"the fill_rate_target of {terms.fill_rate_target:.12g}"
    if proved:
        room = "" if terms.capacity is None else f" within the capacity of {terms.capacity}"
        remedy = "allow more rules" if terms.capacity is None else "raise the capacity"
        return NoRule(
            f"No rule of the kind asked for meets {target}{room}. Lower the target, or {remedy}."
        )
    if in_time:
        return NoRule(
            f"No rule that meets {target} was found within the limit on states, though one may "
            "exist. Count stock in larger units."
        )
    return NoRule(
        f"No rule that meets {target} was found in {seconds:g} seconds, though one may exist. "
        "Raise the time limit."
    )


def searched_system(found: BestQR) -> AnySystem | None:
    """Return the system in which the rule was found, or None if the result was built by hand."""
    return found._model


def cover_of(optimal: Solution, root: Region, target: float, share: float = 1.0) -> Cover:
    """Cover the rules of `root` with bounds of up to `target`.

    The cover may take a `share` of a certificate's limits on size and time.
    """
    return build_cover(
        lambda: strategy_for(root, optimal), root, optimal.lower_bound, target, share
    )
