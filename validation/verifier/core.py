"""The proof for any system: bounds on average costs, and the claims that follow from them.

Take any number W(s) for each state s in which time passes. After an event a policy takes its
actions, with the value V = their cost + W(the state in which they end). The drift of s is

    b(s) = cost rate(s) + sum over events of rate * (the event's cost + V - W(s)).

The changes of a bounded W average to 0 over time, so a policy's cost is the time average of its b.
Hence:

1. No policy costs less than the least b, where each V is the least over all choices.
2. A policy's cost lies between the least and the largest b of the states that it stays in.
3. With the optimum in [L, U] and a policy's cost in [l, u], its gap is in [l/U - 1, u/L - 1].

The certificate supplies W, and need not be trusted: a poor W proves less, never too much.

Every operation is exact. Rates and costs are whole multiples of 1/scale, and W of 1/unit. So V is
held in units of 1/(scale * unit), and b in units of 1/(scale^2 * unit).

For a system with infinitely many states, the least b is taken over a *box*: finitely many states
that stand for all.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from operator import add
from typing import NamedTuple, TypeVar

Interval = tuple[Fraction, Fraction]
State = tuple[int, ...]
Event = tuple[str, int, int, State]  # Its name, rate and cost, and the state just after it.
# From the state just after an event, and the event's name: the cost of the actions, and their end.
Policy = Callable[[State, str], tuple[int, State]]
# The units of each action, by state and event. An event of None stands for any event.
PolicyRows = dict[tuple[State, str | None], list[int]]
Extent = list[tuple[int, int]]  # The least and the largest of each variable in the states of W.
Vertex = TypeVar("Vertex")

MAX_BOX = 2**26  # The most states that a proof may ask for, beyond those that the file lists.


class NotProved(Exception):
    """A claim does not follow from the system and the values."""


class ExactAction(NamedTuple):
    """Add `step` to the state n times, through valid states, for a fixed cost + n * unit cost."""

    name: str
    step: State
    fixed_cost: Callable[[State], int | None]  # None where the action may not start.
    unit_cost: int = 0
    most: int | None = None  # The largest n.


class ExactValues(NamedTuple):
    """A W from the file, as whole numbers."""

    w: dict[State, int]  # W * unit
    unit: int


class ExactSystem:
    """What the proof needs to know of a system. No rate or cost is negative.

    After each event the actions are offered in order, each at most once. They must end in a state
    that *rests*, which is one in which time passes.
    """

    variables: list[str]
    labels: dict[str, list[str]]  # The values, by index, of the variables that the file names.
    actions: list[ExactAction]
    event_names: Collection[str]
    starts: list[State]  # Where a policy starts.
    scale: int
    pack = 1  # A policy counts each step of an action as this many units.

    def check_assumptions(self) -> None:
        """Raise NotProved unless the bounds on these states hold for the whole system."""
        raise NotImplementedError

    def rests(self, state: State) -> bool:
        raise NotImplementedError

    def cost_rate(self, state: State) -> int | Fraction:
        """Return the cost per unit of time in a resting state, times `scale`."""
        raise NotImplementedError

    def cost_rate_error(self, state: State) -> int | Fraction:
        """Return how far above `cost_rate` the true rate may be, where that is irrational."""
        return 0

    def events(self, state: State) -> Iterable[Event]:
        """Return the events that have a rate above 0 in a resting state."""
        raise NotImplementedError

    def fits(self, action: ExactAction, state: State, n: int) -> bool:
        """Return whether `state` is valid, and so are the action's n steps from there."""
        raise NotImplementedError

    def box(self, extent: Extent) -> Iterable[State]:
        """Return finitely many states that stand for all.

        No state beyond the box may have a smaller b than the box's least, and no action that leaves
        the box a smaller V. A system with no ceiling argues that, and overrides what it needs of
        the next five methods.
        """
        raise NotImplementedError

    def valued_state(self, state: State, extent: Extent) -> State:
        """Return the state whose W, in the file, is also that of a resting state of the box."""
        return state

    def cut_to_box(self, state: State, extent: Extent) -> State:
        """Return a state of the box whose least V is no larger than that of `state`, beyond it."""
        return state

    def end_values(
        self, box: Collection[State], w: dict[State, int], unit: int
    ) -> dict[State, int]:
        """Return the value of each state of the box in which the lower bound lets actions end."""
        return w.copy()

    def box_events(self, state: State) -> Iterable[Event]:
        """Return the events that the lower bound counts. No other event may lower a drift."""
        return self.events(state)

    def drift_states(
        self, extent: Extent, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        """Check what the argument for the box assumes, and return the states whose b is needed."""
        return w

    def named(self, state: State) -> str:
        """Return a state as text for a message."""
        pairs = zip(self.variables, state, strict=True)
        return json.dumps({k: self.labels[k][x] if k in self.labels else x for k, x in pairs})


def shown(value: object) -> str:
    """Return a value from the file as one short line of ASCII."""
    text = "a list or a table" if isinstance(value, list | dict) else json.dumps(value)
    return text if len(text) <= 80 else text[:77] + "..."


def common_denominator(numbers: Iterable[float | Fraction]) -> int:
    return math.lcm(*{value.as_integer_ratio()[1] for value in numbers})


def scaled(value: float | Fraction, unit: int) -> int:
    """Return value * unit, where the unit is a multiple of the value's denominator."""
    numerator, denominator = value.as_integer_ratio()
    return numerator * (unit // denominator)


def value_at(system: ExactSystem, values: ExactValues, state: State) -> int:
    """Return W in units of 1/(scale * unit)."""
    if state not in values.w:
        raise NotProved(f"there is no value for the state {system.named(state)}")
    return values.w[state] * system.scale


# 1. The lower bound on every policy.


def runs_along(states: Collection[State], step: State) -> Iterator[list[State]]:
    """Yield each longest run of states that follow one another by `step`, from its end backward."""
    back = tuple(-change for change in step)
    for end in states:
        if tuple(map(add, end, step)) not in states:
            run = [end]
            while (state := tuple(map(add, run[-1], back))) in states:
                run.append(state)
            yield run


def minimize_over_actions(
    actions: list[ExactAction], box: Collection[State], v: dict[State, int], unit: int
) -> None:
    """Turn `v` from W into the least V, in place, going through the actions backward.

    V(s) = min(V(s), fixed cost + min over 1 <= n <= most of n * unit cost + V(s + n * step)).
    """
    for _, step, fixed_cost, unit_cost, most in reversed(actions):
        step_cost = unit_cost * unit
        for run in runs_along(box, step):
            # The ends within reach, as (V - step_cost * i, i). The first is the least and oldest.
            ends: deque[tuple[int, int]] = deque()
            for i, state in enumerate(run):
                if ends and most and i - ends[0][1] > most:
                    ends.popleft()
                waiting = v.get(state)
                if ends and (fixed := fixed_cost(state)) is not None:
                    acting = fixed * unit + ends[0][0] + step_cost * i
                    v[state] = acting if waiting is None else min(waiting, acting)
                if waiting is not None:
                    while ends and ends[-1][0] >= waiting - step_cost * i:
                        ends.pop()
                    ends.append((waiting - step_cost * i, i))


def lower_bound(system: ExactSystem, values: ExactValues) -> Fraction:
    """Return a cost that no policy beats: the least b under the least V."""
    if not values.w:
        raise NotProved("there are no values")
    extent = [(min(column), max(column)) for column in zip(*values.w, strict=True)]
    unit, box, w = values.unit, set(), {}
    for state in system.box(extent):
        box.add(state)
        if system.rests(state):
            w[state] = value_at(system, values, system.valued_state(state, extent))
    v = system.end_values(box, w, unit)
    minimize_over_actions(system.actions, box, v, unit)

    def drift(state: State) -> int | Fraction:
        change = 0
        for _, rate, cost, after in system.box_events(state):
            best = v.get(after if after in box else system.cut_to_box(after, extent))
            if best is None:
                raise NotProved(f"no action leads from {system.named(after)} to a state that rests")
            change += rate * (cost * unit + best - w[state])
        return system.cost_rate(state) * (system.scale * unit) + change

    least = min(map(drift, system.drift_states(extent, w, v, unit)), default=0)
    return Fraction(max(0, least), system.scale**2 * unit)


# 2. The bounds on one policy.


def take_actions(system: ExactSystem, state: State, amounts: Iterable[int]) -> tuple[int, State]:
    """Return the cost and the end state of taking the `amounts` of the actions, if legal."""
    paid, end = 0, state
    for action, units in zip(system.actions, amounts, strict=True):
        if units:
            n, loose = divmod(units, system.pack)
            fits = not loose and n <= (action.most or n) and system.fits(action, end, n)
            if not fits or (fixed := action.fixed_cost(end)) is None:
                name = shown(action.name)
                raise NotProved(f"{units} of {name} is illegal at {system.named(end)}")
            paid += fixed + n * action.unit_cost
            end = tuple(x + n * change for x, change in zip(end, action.step, strict=True))
    if not system.rests(end):
        raise NotProved(f"it stops at {system.named(end)}, where the system cannot rest")
    return paid, end


def follow_rows(system: ExactSystem, rows: PolicyRows) -> Policy:
    """Return the policy with these rows, if each is legal. With no row it takes no action."""
    for _, event in rows:
        if event is not None and event not in system.event_names:
            raise NotProved(f"there is no event {shown(event)}")
    outcomes = {key: take_actions(system, key[0], amounts) for key, amounts in rows.items()}
    nothing = [0] * len(system.actions)

    def policy(state: State, event: str) -> tuple[int, State]:
        listed = outcomes.get((state, event)) or outcomes.get((state, None))
        return listed or take_actions(system, state, nothing)

    return policy


def reachable(
    starts: Iterable[Vertex],
    neighbours: Mapping[Vertex, Iterable[Vertex]],
    seen: set[Vertex] | None = None,
) -> set[Vertex]:
    """Add to `seen` the starts and all that they lead to, and return that set."""
    seen, waiting = set() if seen is None else seen, list(starts)
    seen.update(waiting)
    while waiting:
        for new in neighbours[waiting.pop()]:
            if new not in seen:
                seen.add(new)
                waiting.append(new)
    return seen


def recurrent_states(successors: dict[State, list[State]]) -> set[State]:
    """Return a set of states that is never left, and to which every state leads.

    Each pass keeps enough roots that every state leads to one, which is all that the proof needs.
    The second pass, backward, keeps only roots in closed classes, so the set is the least such.
    """
    predecessors, roots = defaultdict(list), list(successors)
    for state, ends in successors.items():
        for end in ends:
            predecessors[end].append(state)
    for _ in range(2):
        leads_to_a_root: set[State] = set()
        kept = []
        for root in roots:
            if root not in leads_to_a_root:
                kept.append(root)
                reachable([root], predecessors, leads_to_a_root)
        roots = kept[::-1]
    return reachable(roots, successors)


def cost_bounds(system: ExactSystem, policy: Policy, values: ExactValues) -> Interval:
    """Return bounds on the policy's cost, which hold from each of the system's starts."""

    def moves(state: State) -> Iterator[tuple[int, int, State]]:
        """Yield each event's rate, its cost with that of the actions, and the end of those."""
        for name, rate, cost, after in system.events(state):
            paid, end = policy(after, name)
            yield rate, cost + paid, end

    successors, waiting = {}, system.starts.copy()
    while waiting:
        if (state := waiting.pop()) not in successors:
            successors[state] = [end for _, _, end in moves(state)]
            waiting += successors[state]
        if len(successors) > len(values.w) + len(system.starts):
            raise NotProved("it reaches more states than have a value")
    drifts: list[int | Fraction] = []
    unit, pays = values.unit, False
    for state in recurrent_states(successors):
        spending, change = system.cost_rate(state) * system.scale, 0
        own = value_at(system, values, state)
        for rate, paid, end in moves(state):
            spending += rate * paid
            change += rate * (value_at(system, values, end) - own)
        most_spending = spending + system.cost_rate_error(state) * system.scale
        drifts += spending * unit + change, most_spending * unit + change
        pays = pays or most_spending > 0
    # A cost of exactly 0 could not be shown with a rounded W.
    low, high = (max(0, min(drifts)), max(drifts)) if pays else (0, 0)
    return Fraction(low, system.scale**2 * unit), Fraction(high, system.scale**2 * unit)


# 3. The claims. Under a fill rate target only the policies count that lose at most `allowed_loss`
# units per unit of time. Without a target that is None.


def rounded(value: Fraction, rounding: str) -> str:
    """Return 17 digits of a value, rounded by ROUND_FLOOR or ROUND_CEILING."""
    # Every field is given, so that none comes from a calling program's defaults.
    digits = Context(17, rounding, Emin=-9999, Emax=9999, capitals=0, clamp=0, flags=[], traps=[])
    return digits.to_sci_string(digits.divide(value.numerator, value.denominator))


def check_lower(name: str, claimed: float, proved: Fraction) -> None:
    """Raise NotProved if a claimed lower bound is above the proved one."""
    if Fraction(claimed) > proved:
        reached = rounded(proved, ROUND_FLOOR)
        raise NotProved(f"{name} is {claimed}, but the values prove only {reached}")


def check_upper(name: str, claimed: float, proved: Fraction) -> None:
    """Raise NotProved if a claimed upper bound is below the proved one."""
    if Fraction(claimed) < proved:
        reached = rounded(proved, ROUND_CEILING)
        raise NotProved(f"{name} is {claimed}, but the values prove only {reached}")


@dataclass
class CertifiedPolicy:
    """A policy of the file, with what is claimed of it. `prove` fills in `cost` and `lost`."""

    label: str
    prove_cost: Callable[[], Interval]
    prove_lost: Callable[[], Interval] | None  # Bounds the units lost per unit of time.
    claims: dict[str, list[float]]  # The claimed "cost_bounds" and "gap_bounds".
    cost: Interval = field(init=False)
    lost: Fraction | None = field(init=False)  # An upper bound, if the file has values for one.

    def prove(self) -> None:
        try:
            self.cost = self.prove_cost()
            self.lost = self.prove_lost()[1] if self.prove_lost else None
        except NotProved as error:
            raise NotProved(f"{self.label}: {error}") from None

    def is_feasible(self, allowed_loss: Fraction | None) -> bool:
        """Return whether the policy is proved to meet the fill rate target, if there is one."""
        return allowed_loss is None or (self.lost is not None and self.lost <= allowed_loss)


class Claims(NamedTuple):
    """What a certificate claims of the optimum and of single policies."""

    lower_bound: float
    upper_bound: float
    # One policy, or under a target perhaps two, each with its share of the time. These add up to 1.
    optimal: list[tuple[Fraction, CertifiedPolicy]]
    policies: list[CertifiedPolicy]


def check_optimum(claims: Claims, least: Fraction, allowed_loss: Fraction | None) -> Interval:
    """Prove each policy's cost, check the claims on the optimum, and return its proved bounds.

    `least` is a cost that no feasible policy beats, as from `lower_bound`.
    """
    check_lower("lower_bound", claims.lower_bound, least)
    for policy in [policy for _, policy in claims.optimal] + claims.policies:
        policy.prove()
    if allowed_loss is not None:
        losses = [share * p.lost for share, p in claims.optimal if p.lost is not None]
        if len(losses) < len(claims.optimal) or sum(losses) > allowed_loss:
            raise NotProved("optimal: the values do not show that it meets the fill rate target")
    most = sum((share * policy.cost[1] for share, policy in claims.optimal), Fraction(0))
    check_upper("upper_bound", claims.upper_bound, most)
    others = [policy.cost[1] for policy in claims.policies if policy.is_feasible(allowed_loss)]
    return least, min([most, *others])


def check_policy(
    policy: CertifiedPolicy, optimum: Interval, allowed_loss: Fraction | None
) -> list[str]:
    """Check the claims on a policy whose cost is proved, and return them in words."""
    label, (low, high), (least, most) = policy.label, policy.cost, optimum
    report, claims_gap = [], "gap_bounds" in policy.claims
    if policy.is_feasible(allowed_loss):
        low = max(low, least)
        if allowed_loss is not None:
            report.append(f"Proved: {label} meets the fill rate target.")
    elif claims_gap or policy.lost is not None:
        raise NotProved(f"{label}: the values do not show that it meets the fill rate target")
    else:
        report.append(f"Not proved: that {label} meets the fill rate target.")
    proved = {"cost_bounds": (low, high)}
    if claims_gap and high == 0:
        proved["gap_bounds"] = (Fraction(0), Fraction(0))
    elif claims_gap and least == 0:
        raise NotProved(f"{label}: its gap is undefined, since the optimum may be 0")
    elif claims_gap:
        proved["gap_bounds"] = (max(Fraction(0), low / most - 1), high / least - 1)
    for key, (proved_low, proved_high) in proved.items():
        claimed_low, claimed_high = policy.claims[key]
        check_lower(f"{label}: the lower end of {key}", claimed_low, proved_low)
        check_upper(f"{label}: the upper end of {key}", claimed_high, proved_high)
        meaning = "cost" if key == "cost_bounds" else "cost / optimal cost - 1"
        report.append(f"Proved: for {label}, {claimed_low} <= {meaning} <= {claimed_high}.")
    return report
