"""A bound on the cost of all (Q1,Q2,R1) rules of a kind.

A rule is a point (S, R1, T, R2), with S = Q1 + R1 and T = Q2 + R2. The certificate lists boxes of
such points, and `check_cover` checks that they hold every rule.

Each box comes with relative values W, one for each state s in which time passes. After an event,
let V be the least of (the orders' cost + W where they end), over whatever some rule of the box does
there. No rule of the box then costs less than the least *drift*

    b(s) = cost rate(s) + sum over events of rate * (the event's cost + V - W(s)),

by the argument of `core`. All arithmetic is exact: W is held in whole multiples of 1/unit, and
rates and costs in whole multiples of 1/scale.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterator
from copy import copy
from decimal import ROUND_CEILING, ROUND_FLOOR
from fractions import Fraction
from functools import cache, lru_cache
from itertools import accumulate, islice
from operator import le
from typing import NamedTuple

from qrgap.validation.verifier.backorders import restate_model
from qrgap.validation.verifier.core import (
    ExactValues,
    Extent,
    Interval,
    NotProved,
    State,
    check_lower,
    common_denominator,
    rounded,
    runs_along,
    value_at,
)
from qrgap.validation.verifier.model_keys import SUPPLIERS, ExactModel, StatedRule
from qrgap.validation.verifier.paper_model import OrderWindow, drift_range, least_v_column
from qrgap.validation.verifier.reading import (
    EXACT_INTEGERS,
    Json,
    Malformed,
    expect,
    read_amount,
    read_flag,
    read_integer,
    read_list,
    read_number,
    read_table,
    read_text,
    read_typed,
    read_whole,
)

S, R1, T, R2 = range(4)
# A link (a, gap, b) says that coordinate a + gap <= coordinate b. These define the paper's cases.
CASE_LINKS = {None: [], 1: [(T, 1, R1)], 2: [(R1, 0, T), (T, 0, S)], 3: [(S, 1, T)]}
REASONS = ("an unfinished search", "the size limit", "the time limit", "a box that cannot be split")
MAX_GRID = 2**21  # The most states for one box of rules.
MAX_SUMS = 8  # The most running sums that `read_steps` takes.
MAX_BITS = 2200  # The most binary places in W.


class CoverBox(NamedTuple):
    """The rules between two corners, whose entries are whole, or infinite where there is no end."""

    low: list[float]
    high: list[float]

    def holds(self, other: CoverBox) -> bool:
        return all(map(le, self.low + other.high, other.low + self.high))

    def overlaps(self, other: CoverBox) -> bool:
        return all(map(le, self.low + other.low, other.high + self.high))

    def halves(self, axis: int, cut: float) -> tuple[CoverBox, CoverBox]:
        """Return the part up to `cut` on an axis, and the part above."""
        low, high = self.low.copy(), self.high.copy()
        low[axis], high[axis] = cut + 1, cut
        return CoverBox(self.low, high), CoverBox(low, self.high)

    def window(self, level: int, top_up: bool = False) -> OrderWindow:
        """Return when the box's rules must and may order from one supplier, and up to where.

        `level` is the axis S for the primary supplier, or T for the secondary. A `top_up`, after a
        recovery, orders at any position below S.
        """
        low, high = self.low[level], self.high[level]
        if top_up:
            return OrderWindow(low - 1, high - 1, low, high)
        reorder_point = R1 if level == S else R2
        return OrderWindow(self.low[reorder_point], self.high[reorder_point], low, high)


def read_ends(place: str, value: Json, endless: list[float]) -> list[float]:
    """Return a list of whole numbers, in which a null becomes its entry of `endless`."""

    def read_end(place: str, end: Json) -> int | None:
        if end is None:
            return None
        fits = abs(read_integer(place, end)) < EXACT_INTEGERS
        return int(expect(fits, place, end, "between -2^53 and 2^53"))

    ends = read_list(place, value, read_end, len(endless))
    return [far if end is None else end for end, far in zip(ends, endless, strict=True)]


def read_steps(entry: dict[str, Json]) -> tuple[list[int], int]:
    """Return W * unit as whole numbers, and the unit, which is 2**bits.

    The box stores differences of W, as `steps`. Taking running sums `sums` times restores W.
    """
    sums, bits = read_whole("sums", entry.get("sums"), 0), read_whole("bits", entry.get("bits"), 0)
    expect(sums <= MAX_SUMS, "sums", sums, f"at most {MAX_SUMS}")
    expect(bits <= MAX_BITS, "bits", bits, f"at most {MAX_BITS}")
    try:
        numbers = list(map(int, read_text("steps", entry["steps"]).split()))
    except ValueError:
        raise Malformed("steps must be whole numbers with spaces between them") from None
    for _ in range(sums):
        numbers = list(accumulate(numbers))
    return numbers, 2**bits


def read_cover_box(model: ExactModel, item: Json) -> tuple[CoverBox, dict[str, Json]]:
    """Return a box of the file, and its keys."""
    if "steps" not in read_typed("a box", item, dict):
        entry = read_table("a box", item, "low high")
    else:
        optional = "lifted" if model.is_paper_model else "stocks"
        if model.target:
            optional += " lost_unit_price"
        entry = read_table("a box", item, "low high steps sums bits", optional)
    low = read_ends("low", entry["low"], [-math.inf] * 4)
    return CoverBox(low, read_ends("high", entry["high"], [math.inf] * 4)), entry


class RuleCover:
    """A claim that no rule of some kind costs less than `bound`. Reading it proves nothing yet."""

    def __init__(self, keys: dict[str, Json], model: ExactModel) -> None:
        self.bound = read_number("rules_lower_bound", keys["rules_lower_bound"])
        kind = read_table("rules", keys["rules"], "case top_up boxes", "limits cut_short_by")
        case, self.top_up = kind["case"], read_flag("top_up", kind["top_up"])
        expect(case is None or read_whole("case", case, 1) <= 3, "case", case, "1, 2, 3 or null")
        self.reason = kind.get("cut_short_by")
        expect(self.reason in (None, *REASONS), "cut_short_by", self.reason, " or ".join(REASONS))
        limits = read_table("limits", kind.get("limits", {}), "", "q1 q2 r1 r2")
        self.label = "rule" if case is None else f"rule of Case {case}"
        if not self.top_up:
            self.label += " without top-up"
        elif not all(model.available.values()):
            self.label += " with top-up"
        if not model.has_secondary and (case or "q2" in limits or "r2" in limits):
            raise Malformed("a case, and limits on q2 and r2, need a secondary supplier")
        if limits:
            self.label += f" within {json.dumps(limits)}"

        # The model's rules never rest at 0, and so cost the same without `allow_empty`.
        self.model = copy(model)
        self.model.floor = -1 if model.lost else 0
        self.by_state = BoxBoundByState(self.model, self.top_up)
        q1, q2, r1, r2 = self.parameter_ranges(limits)
        capacity = model.capacity or math.inf
        self.root = CoverBox(
            [-math.inf, r1[0], -math.inf, r2[0]], [capacity, r1[1], capacity, r2[1]]
        )
        links = (R1, q1[0], S), (S, -q1[1], R1), (R2, q2[0], T), (T, -q2[1], R2), *CASE_LINKS[case]
        self.links = [(a, gap, b) for a, gap, b in links if gap > -math.inf]
        self.boxes = [read_cover_box(model, b) for b in read_typed("boxes", kind["boxes"], list)]

    def parameter_ranges(self, limits: dict[str, Json]) -> list[tuple[float, float]]:
        """Return the least and the largest Q1, Q2, R1 and R2 that the model and limits allow."""
        inf = math.inf
        ranges: dict[str, tuple[float, float]]
        ranges = {"q1": (1, inf), "q2": (1, inf), "r1": (0, inf), "r2": (-1, inf)}
        if self.model.waits:
            ranges["r1"] = ranges["r2"] = (-inf, inf)
        elif self.model.served:
            ranges["r2"] = (0, 0)
        if not self.model.has_secondary:  # They have no effect, so one value stands for all.
            ranges["q2"], ranges["r2"] = (1, 1), (0, 0)
        for key, given in limits.items():
            first, last = read_ends(key, given, [-inf, inf])
            ranges[key] = max(first, ranges[key][0]), min(last, ranges[key][1])
        return list(ranges.values())

    def tightened(self, box: CoverBox) -> CoverBox | None:
        """Return `box` shrunk to the rules that meet the `links`, or None if it has none."""
        low, high = box.low.copy(), box.high.copy()
        for _ in range(4):
            for a, gap, b in self.links:
                low[b], high[a] = max(low[b], low[a] + gap), min(high[a], high[b] - gap)
        # A chain of links has at most three, so if one still fails, they contradict each other.
        settled = all(low[a] + gap <= low[b] for a, gap, b in self.links)
        return CoverBox(low, high) if settled and all(map(le, low, high)) else None

    def check_cover(self) -> None:
        """Check that every rule lies in some box, or raise NotProved.

        The rules are cut in two along a side of some box, until each part lies within one box.
        """
        waiting = [(self.root, [box for box, _ in self.boxes])]
        while waiting:
            rough, boxes = waiting.pop()
            if (part := self.tightened(rough)) is None:
                continue
            low, high = part
            boxes = [box for box in boxes if box.overlaps(part)]
            if not boxes:
                raise NotProved(f"no box holds the rules with (S, R1, T, R2) from {low} to {high}")
            if not any(box.holds(part) for box in boxes):
                sides = ((i, x) for b in boxes for i in range(4) for x in (b.low[i] - 1, b.high[i]))
                cuts = Counter((i, x) for i, x in sides if low[i] <= x < high[i] and x > -math.inf)
                (axis, cut), _ = cuts.most_common(1)[0]
                waiting += [(half, boxes) for half in part.halves(axis, cut)]

    def prove(self, least: Fraction, allowed_loss: Fraction | None) -> None:
        """Check that the boxes hold every rule, and that each proves the claimed bound.

        `least` is a proved bound on all policies, and serves a box without a W. `allowed_loss` is
        the units per unit of time that a fill rate target lets a rule lose, if there is a target.
        """
        self.check_cover()
        for box, entry in self.boxes:
            try:
                if "steps" not in entry:
                    bound = least
                elif self.model.is_paper_model:
                    bound = self.bound_by_columns(box, entry)
                else:
                    bound = self.by_state.bound(box, entry, allowed_loss or Fraction(0))
                check_lower("rules_lower_bound", self.bound, bound)
            except NotProved as error:
                place = f"from {json.dumps(entry['low'])} to {json.dumps(entry['high'])}"
                raise NotProved(f"in the box {place}, {error}") from None

    def bound_by_columns(self, given: CoverBox, entry: dict[str, Json]) -> Fraction:
        """Return a cost that no rule of a box beats, in a model whose state is (stock, phase).

        W is a column of stocks for each phase, and is flat above its last stock.

        A box may be *lifted*: each rule gets d = (the box's highest S) - S more units of stock,
        which it never uses. That adds d to all four coordinates, and h * d to its cost, where h is
        the cost rate of a unit in stock.
        """
        model, (numbers, unit) = self.model, read_steps(entry)
        box, lift = self.tightened(given), 0
        if box and read_flag("lifted", entry.get("lifted", False)):
            if box.high[S] - box.low[S] == math.inf or model.expiry:
                raise NotProved("only a box with an end can be lifted, and only without expiry")
            lift = int(box.high[S] - box.low[S])
            high = [box.high[S], *(x + lift for x in box.high[1:])]
            box = self.tightened(CoverBox([box.high[S], *box.low[1:]], high))
        size, loose = divmod(len(numbers), len(model.recurring))
        if not box or min(box.low) < 0 or loose or size < max(box.low):
            raise NotProved("it must hold a rule, and the values must reach its lowest S and T")
        # The order costs must be whole in the unit too. Both denominators are powers of 2.
        if (finer := common_denominator([model.premium, *model.fixed.values()]) // unit) > 1:
            numbers, unit = [x * finer for x in numbers], unit * finer
        columns = (numbers[i : i + size] for i in range(0, len(numbers), size))
        w = {e: [0, *each, each[-1]] for e, each in zip(model.recurring, columns, strict=True)}
        premium = int(model.premium * unit)
        primary, secondary = (int(model.fixed[supplier] * unit) for supplier in SUPPLIERS)

        def v_of(f: str, recovery: bool) -> list[int]:
            """Return V by stock in the phase `f`, after a recovery or after any other event."""
            if model.available[f]:
                return least_v_column(w[f], box.window(S, recovery and self.top_up), primary, 0)
            return least_v_column(w[f], box.window(T), secondary, premium)

        # No rule of the box stays above its highest S and T.
        top = int(min(size + 1, max(box.high)))
        return drift_range(model, w, unit, top, v_of)[0] - model.keeping * lift

    def includes(self, rule: StatedRule) -> bool:
        """Return whether a rule is of the kind that the claim is about."""
        corner: list[float] = [rule.q1 + rule.r1, rule.r1, rule.q2 + rule.r2, rule.r2]
        point = CoverBox(corner, corner)
        in_ranges = self.root.holds(point) and self.tightened(point) is not None
        return in_ranges and rule.top_up == self.top_up

    def report(self, rules: list[tuple[StatedRule, Fraction]], optimum: Interval) -> Iterator[str]:
        """Yield the claim, and the best rule's gap.

        `rules` has the file's rules that meet the target, each with a bound above its cost.
        """
        least, most = optimum
        meets = " that meets the fill rate target" if self.model.target else ""
        yield f"Proved: no {self.label}{meets} costs less than {self.bound}."
        costs = [cost for rule, cost in rules if self.includes(rule)]
        if costs and least > 0:
            low = rounded(max(Fraction(0), Fraction(self.bound) / most - 1), ROUND_FLOOR)
            high = rounded(min(costs) / least - 1, ROUND_CEILING)
            yield f"Proved: for the best such rule, {low} <= cost / optimal cost - 1 <= {high}."
        if self.reason:
            yield f"This bound was cut short by {self.reason}, so the best rule may cost more."


class BoxBoundByState:
    """The bound on a box of rules in any model, found one state at a time.

    The model has infinitely many states, and W is given on a finite grid. A state off the grid has
    an *image* on it. The state's drift is no less than its image's, provided that for each choice
    in the state, the image has one that ends at the same W and costs no more. To make that so, the
    states at the grid's edges get more choices than the box's rules have:

    - An order may stop where the grid ends, since W is flat there, or the capacity is reached.
    - A state with the last stock or amount in transit also stands for higher positions, where a
      rule orders less or nothing. It may wait, and may stop below the least S or T.
    - A state within a pack of the first position also stands for lower ones, so it may order even
      above the highest reorder point. If the rule waits there, or stops at or below this state,
      then this state is above the rule's reorder point, and so may wait.

    A state is (stock, phase), followed by any amounts in transit and their stages. Its *position*
    is the stock plus all that is in transit.
    """

    def __init__(self, model: ExactModel, top_up: bool) -> None:
        self.model, self.top_up = model, top_up
        self.system = system = restate_model(model)
        self.cached_grid = lru_cache(maxsize=4)(self.grid)
        self.cached_events = cache(lambda state: list(system.events(state)))

    def bound(self, box: CoverBox, entry: dict[str, Json], allowed_loss: Fraction) -> Fraction:
        """Return a cost that no rule of the box beats, if it loses at most `allowed_loss`.

        A price on lost units adds at most price * `allowed_loss` to the cost of such a rule.
        """
        model, system, (numbers, unit) = self.model, self.system, read_steps(entry)
        first, last = read_list("stocks", entry.get("stocks"), read_integer, 2)
        if not first <= 1 <= last or not (model.waits or first == model.floor + 1):
            raise NotProved("the values must begin where stock can rest, and include 1")
        price = Fraction(read_amount("lost_unit_price", entry.get("lost_unit_price", 0)))
        drifts = self.drifts(box, first, last, numbers, unit)
        if price:
            for s in drifts:
                if lost := sum(rate * max(size - s[0], 0) for size, rate in system.requests[s[1]]):
                    drifts[s] += price * (lost * system.scale * unit)
        return Fraction(min(drifts.values()), system.scale**2 * unit) - price * allowed_loss

    def grid(self, first: int, last: int) -> tuple[Extent, list[State]]:
        """Return each variable's range and the grid's states, for the stocks `first` to `last`.

        The states are in the order of the certificate's W, with the stock running fastest.
        """
        in_whole_packs = last + -last % self.model.pack
        extent = [(first, last)] + [(0, in_whole_packs)] * (len(self.system.variables) - 1)
        states = [] if last - first > MAX_GRID else list(islice(self.system.box(extent), MAX_GRID))
        if not 0 < len(states) < MAX_GRID:
            raise NotProved(f"its stocks must span fewer than {MAX_GRID:,} states")
        return extent, sorted(states, key=lambda state: (state[1:], state[0]))

    def kept_states(self, box: CoverBox, states: list[State], bottom: float) -> list[State]:
        """Return those of the states that a rule of the box can be in, in the long run.

        The positions up to `bottom` also stand for lower ones, and so are always kept.
        """
        model, system = self.model, self.system
        availability = {model.available[e] for e in model.recurring}
        two_orders = model.served and bool(model.lead_times)  # Both may follow one event.
        secondary_is_off = model.lost and box.high[R2] < 0
        tops = {}  # By supplier that is used: the highest position to which it orders.
        if True in availability:
            tops["primary"] = max(box.high[S] + model.pack - 1, 1)
        if (False in availability or two_orders) and not secondary_is_off:
            tops["secondary"] = max(box.high[T] + model.pack - 1, 1)
        highest = max([1, bottom, *tops.values()])
        if not two_orders:
            return [s for s in states if system.position(s) <= highest]
        # The secondary supplier fills the shelf whatever is in transit, which is s[2].
        most, most_in_transit = sum(tops.values()), tops.get("primary", 0)
        return [
            s
            for s in states
            if s[0] + s[2] <= most and s[2] <= (most_in_transit if s[0] <= highest else 0)
        ]

    def drifts(
        self, box: CoverBox, first: int, last: int, numbers: list[int], unit: int
    ) -> dict[State, int | Fraction]:
        """Return the drift b of each state that the box's rules reach, times scale^2 * unit.

        `numbers` is W * unit, on the grid of the stocks `first` to `last`.
        """
        model, system, (extent, grid) = self.model, self.system, self.cached_grid(first, last)
        bottom = first + model.pack - 1 if model.waits else -math.inf
        states = self.kept_states(box, grid, bottom)
        images = {s: system.valued_state(s, extent) for s in states if system.rests(s)}
        valued = [s for s, image in images.items() if s == image]
        if len(valued) != len(numbers):
            raise NotProved(f"there are {len(numbers)} values for {len(valued)} states")
        values = ExactValues(dict(zip(valued, numbers, strict=True)), unit)
        w = {s: value_at(system, values, image) for s, image in images.items()}
        capped = [] if last == model.capacity else [0, *system.transit.values()]
        stand_for_higher = {s for i in capped for s in states if s[i] >= extent[i][1]}
        inside = set(states)
        runs = {step: list(runs_along(inside, step)) for step in {a.step for a in system.actions}}

        def before_turn(
            supplier: str, window: OrderWindow, after: dict[State, int]
        ) -> dict[State, int]:
            """Return V by state before the rule may order from `supplier`, given V `after` that.

            Each run of states, one pack apart, is walked from its highest state down. A state with
            no allowed choice is left out.
            """
            _, step, fixed_cost, unit_cost, _ = system.actions[SUPPLIERS.index(supplier)]
            v, step_cost, (must, may, least, most) = after.copy(), unit_cost * unit, window
            by_stock = supplier == "secondary" and model.served
            in_any_phase = supplier == "primary" or (by_stock and model.lead_times)
            for run in runs[step]:
                # The least V - step_cost * i where an order can stop: anywhere, and in the window.
                anywhere: int | None = None
                within: int | None = None
                for i, s in enumerate(run):
                    level = s[0] if by_stock else system.position(s)
                    asked = in_any_phase or not system.available[s[1]]
                    if i and asked and (fixed := fixed_cost(s)) is not None:
                        if level <= must and s not in stand_for_higher:
                            v.pop(s, None)
                        stop = anywhere if s in stand_for_higher else within
                        if stop is not None and (level <= may or level <= bottom):
                            ordering = fixed * unit + stop + step_cost * i
                            v[s] = min(v.get(s, ordering), ordering)
                    if s in after and level - model.pack < most:
                        here = after[s] - step_cost * i
                        anywhere = here if anywhere is None else min(anywhere, here)
                        if level >= least or not i:
                            within = here if within is None else min(within, here)
            return v

        # A rule turns to the secondary supplier first, and never on a recovery.
        v = before_turn("secondary", box.window(T), before_turn("primary", box.window(S), w))
        v_on_recovery, drifts = before_turn("primary", box.window(S, self.top_up), w), {}
        for s in system.drift_states(extent, w, v, unit):
            drift = system.cost_rate(s) * (system.scale * unit)
            for name, rate, cost, after in self.cached_events(s):
                image = after if after in inside else system.cut_to_box(after, extent)
                if (best := (v_on_recovery if name == "recovery" else v).get(image)) is None:
                    raise NotProved(f"no order leads from {system.named(after)} to a resting state")
                drift += rate * (cost * unit + best - w[s])
            drifts[s] = drift
        return drifts
