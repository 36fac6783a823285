"""The inventory problem on a grid of levels, as `qrgap.mdp.iteration` sees it.

W stands for the relative values of the states. A state's drift b is its cost rate plus the expected
change of W. A state is a *level*, which counts the stock, and a *phase* of the primary supplier. Λ
is the rate of the uniformizing clock. A *band* is a range of levels that order up to one *target*.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.decisions import Band, Decisions, stock_of
from qrgap.ctmc.inputs.limits import MAX_STATES, check_states
from qrgap.ctmc.numerics.arithmetic import Numbers, added
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.evaluation import cheapest_root, gain_scale, refine, resolution
from qrgap.ctmc.skip_free.walk import (
    Elimination,
    eliminate,
    gain_and_values,
    occupancy,
    relative_values,
)
from qrgap.mdp.problem import Evaluated, Update
from qrgap.mdp.skip_free.bellman import AllowedActions, bellman_update
from qrgap.mdp.uniformization import clock_rate


def uniform_rate(dynamics: Dynamics, top: int) -> float:
    """Return Λ for a grid that ends at level `top`."""
    return clock_rate(
        float((dynamics.demand + dynamics.switch.sum(axis=1)).max())
        + dynamics.expiry * stock_of(dynamics, top)
    )


def extended(values: Numbers, top: int) -> Numbers:
    """Return W up to level `top` at least, flat above its own grid."""
    return values if top < len(values) else values.take(np.arange(top + 1), axis=0, mode="clip")


class GridProblem:
    """The MDP with the choices of `allowed`, on the levels 1 to `top`. Only `top` ever changes."""

    def __init__(self, dynamics: Dynamics, allowed: AllowedActions, top: int) -> None:
        self.dynamics, self.allowed, self.top = dynamics, allowed, top
        self._rate: float | None = None  # Λ for this `top`, once a step has needed it.

    def evaluate(self, policy: Decisions) -> Evaluated[Decisions]:
        """Return the policy's gain and W, having led it into its cheapest closed class."""
        if found := gain_and_values(self.dynamics, policy, self.top):
            return Evaluated(policy, *found)
        policy = self._into_cheapest_class(policy, eliminate(self.dynamics, policy))
        gain, _, values = relative_values(
            self.dynamics, policy, eliminate(self.dynamics, policy), self.top
        )
        return Evaluated(policy, gain, values)

    def refine(self, current: Evaluated[Decisions], tolerance: float) -> Evaluated[Decisions]:
        """Return `current` with a W that bounds its cost to within `tolerance`."""
        return current._replace(values=refine(self.dynamics, *current, tolerance)[0])

    def update(self, values: Numbers) -> Update[Decisions]:
        """Apply the Bellman operator."""
        return bellman_update(self.dynamics, self.allowed, values)

    def step(self, values: Numbers, gain: float) -> tuple[Update[Decisions], Numbers]:
        """Apply the Bellman operator, and return W + (b − gain)/Λ as well."""
        excess = np.zeros(values.shape)
        update = bellman_update(self.dynamics, self.allowed, values, gain, excess)
        if self._rate is None:
            self._rate = uniform_rate(self.dynamics, self.top)
        return update, added(values, excess / self._rate)

    def grow(self, update: Update[Decisions]) -> None:
        """Raise `top`, which limits the bounds of `update`."""
        phases, keeping = len(self.dynamics.demand), self.dynamics.keeping
        check_states(self.top + 1, phases, "Proving the bounds")
        # Above the grid, b averages the cost of keeping that stock, which has to reach the gain.
        needed = min(update.lower / keeping, 16.0 * self.top) if keeping else 0.0
        wanted = int(max(2 * self.top, needed))
        self.top = min(wanted, max(self.allowed.highest), MAX_STATES // phases)
        self._rate = None

    def extend(self, values: Numbers) -> Numbers:
        return extended(values, self.top)

    def resolution(self, values: Numbers) -> float:
        """Return the error in b that comes from storing W in its precision."""
        return resolution(self.dynamics, values)

    def negligible(self) -> float:
        """Return a cost rate too small to matter in this problem."""
        return gain_scale(self.dynamics)

    def _into_cheapest_class(self, policy: Decisions, record: Elimination) -> Decisions:
        """Keep the cheapest recurrent class, and lead every other state into it.

        An order whose target lies outside that class is dropped where waiting is allowed, and is
        otherwise redirected to the class's most frequent allowed state in the same phase.
        """
        time = occupancy(self.dynamics, policy, record, cheapest_root(record))
        layers, phases = policy.choices.shape[1:]
        bands: list[Band] = []
        for band in policy.bands():
            if time[band.target, band.phase] > 0 or not time[:, band.phase].any():
                bands.append(band)
                continue
            last = min(band.last, int(self.allowed.must_order[band.layer, band.phase]))
            if band.first <= last:
                lowest = max(self.allowed.lowest[band.supplier], last + 1)
                shares = time[lowest : self.allowed.highest[band.supplier] + 1, band.phase]
                target = lowest + int(shares.argmax()) if shares.any() else band.target
                bands.append(band._replace(last=last, target=target))
        return Decisions.from_bands(bands, layers, phases)
