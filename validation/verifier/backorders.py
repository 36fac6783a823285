"""A hospital whose demand waits. A state is (position y, phase), with the events of `hospital`.

The *position* is the stock, plus what is in transit, less backorders. h and b are the cost rates of
a unit held and of a unit that waits. A *pack* is the unit of ordering.

With D the demand in a lead time, the cost rate is G(y) = h E(y - D)+ + b E(D - y)+, which is
(h + b) E(y - D)+ + b (E D - y). So it needs only the probabilities of D below y. They are
irrational, and are the one thing that the verifier rounds: outward, to an interval.

Why a finite box stands for all states. The ceiling is argued as in `hospital`, where G must not
fall past the box. There is no floor either: below its first position F, W repeats with a period of
one pack. From z < F, every choice ends at the same W as one from z + pack that costs no more. So
the drift at z is at least that at z + pack, if G does not rise up to F + pack - 1. The box goes on
below F to hold the events. G is convex, so one step at each end settles its slope.

W stands for the relative values of the states, and `extent` for the range of each variable among
the states that have one. A state's *drift* is its cost rate plus the expected rate of change of W,
and the least drift over the *box* of states is the lower bound. Costs are held times `scale`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from functools import cache, reduce

from qrgap.validation.verifier.core import MAX_BOX, Extent, Interval, NotProved, State
from qrgap.validation.verifier.hospital import ExactHospital
from qrgap.validation.verifier.model_keys import ExactModel

DIGITS = 400  # These outlast the subtraction in G, down to the smallest double.


class ExactBackorders(ExactHospital):
    """The hospital with backorders, whose cost rate G is known within an interval."""

    def __init__(self, model: ExactModel) -> None:
        super().__init__(model)
        self.variables[0] = "position"
        requests = max(model.demand.values()) * model.fixed_lead_time
        means = {size: requests * chance for size, chance in model.sizes.items()}
        self.mean_demand = sum(size * mean for size, mean in means.items())
        self.stock_bounds = expected_stock(means, ROUND_FLOOR), expected_stock(means, ROUND_CEILING)
        self.cost_rate_bounds = cache(self.enclose_cost_rate)

    def enclose_cost_rate(self, y: int) -> Interval:
        """Return G(y) * scale, rounded down and up."""
        h, b = self.model.keeping * self.scale, self.model.backorder_cost * self.scale
        low, high = ((h + b) * stock(y) + b * (self.mean_demand - y) for stock in self.stock_bounds)
        return max(low, Fraction(0)), high

    def rests(self, state: State) -> bool:
        """Return True: time may pass at any position."""
        return True

    def cost_rate(self, state: State) -> Fraction:
        return self.cost_rate_bounds(state[0])[0]

    def cost_rate_error(self, state: State) -> Fraction:
        """Return how far above `cost_rate` the true G may be."""
        low, high = self.cost_rate_bounds(state[0])
        return high - low

    def box(self, extent: Extent) -> Iterable[State]:
        """Return the states from one largest request below F to the box's last position."""
        first = extent[0][0] - max(self.model.sizes)
        return self.states_in([range(first, self.last_stock(extent) + 1)])

    def valued_state(self, state: State, extent: Extent) -> State:
        """Return the state in the file whose W this has: periodic below F, and flat at the top."""
        (y, phase), (first, last) = state, extent[0]
        if y < first:
            return first + (y - first) % self.pack, phase
        return min(y, last), phase

    def drift_states(
        self, extent: Extent, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        """Check G's slope at the ends of the box, and return the states whose drift counts."""
        first, last = extent[0]
        bottom, top = first + self.pack - 1, self.last_stock(extent)
        if bottom > min(top, last):
            raise NotProved("the values must span a pack, within the capacity")
        self.check_no_fall(bottom, bottom - 1)
        if top != self.model.capacity:
            self.check_no_fall(top, top + 1)
        return (state for state in w if state[0] >= first)

    def check_no_fall(self, y: int, further: int) -> None:
        """Check that G is no lower at the position `further` than at y."""
        if self.cost_rate_bounds(further)[0] < self.cost_rate_bounds(y)[1]:
            raise NotProved(f"the cost rate may fall beyond the position {y}")


def expected_stock(means: dict[int, Fraction], rounding: str) -> Callable[[int], Fraction]:
    """Return y -> E(y - D)+, rounded one way. `means` has the mean number of requests by size.

    P(D = 0) = exp(-sum of means), and n P(D = n) = sum over sizes k of k means[k] P(D = n - k). No
    term is negative, so rounding every operation one way gives a bound.
    """
    digits = Context(DIGITS, rounding, MIN_EMIN, MAX_EMAX, capitals=1, clamp=0, flags=[], traps=[])
    if (total := sum(means.values(), Fraction(0))) > MAX_BOX:
        raise NotProved(f"a lead time has more than {MAX_BOX:,} requests")
    no_demand = digits.exp(digits.divide(-total.numerator, total.denominator))
    if total:  # Unlike the other operations, exp rounds to the nearest.
        outward = digits.next_minus if rounding == ROUND_FLOOR else digits.next_plus
        no_demand = outward(no_demand)
    weights = {k: digits.divide(k * m.numerator, m.denominator) for k, m in means.items()}
    # By n: P(D = n), P(D <= n) and E(n - D)+.
    chances, cumulative, stock = [no_demand], [no_demand], [Decimal(0)]

    def at(y: int) -> Fraction:
        if y * len(means) > MAX_BOX:
            raise NotProved(f"the position {y} takes more than {MAX_BOX:,} terms")
        while (n := len(stock)) <= y:
            stock.append(digits.add(stock[-1], cumulative[-1]))
            terms = (digits.multiply(w, chances[n - k]) for k, w in weights.items() if k <= n)
            chances.append(digits.divide(reduce(digits.add, terms, Decimal(0)), n))
            cumulative.append(digits.add(cumulative[-1], chances[-1]))
        # Adding 1 drops the digits below 1e-399, which would make the fraction very long.
        return Fraction(digits.add(stock[max(y, 0)], 1)) - 1

    return at


def restate_model(model: ExactModel) -> ExactHospital:
    """Return the system that a model's keys describe, whether or not its demand waits."""
    return ExactBackorders(model) if model.waits else ExactHospital(model)
