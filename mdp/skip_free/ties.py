"""Among tied optimal decisions, the one that orders least.

Left to rounding, a tie would be settled by the units of time and money. So W is tilted upward, by
a little more per level than its rounding error, and updated once more. Then waiting wins a tie with
ordering, and a lower target wins a tie with a higher one.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.numerics.arithmetic import add_to, high_parts
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.drift import policy_drift
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.walk import eliminate
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.skip_free.bellman import bellman_update
from qrgap.mdp.skip_free.menu import full_menu

_TILT = 1e-13


def least_ordering(dynamics: Dynamics, outcome: Outcome[Decisions], upper: float) -> Decisions:
    """Return the tied policy that orders least, if it is proved to cost at most `upper`.

    Otherwise return the outcome's own policy.
    """
    values, own = outcome.values, outcome.policy
    if not outcome.bounds.within(TOLERANCE):
        return own
    sizes = np.abs(high_parts(values)).max(axis=0)
    # W may be 0 everywhere, and its error is then on the scale of the cost between two demands.
    scale = (
        np.maximum(sizes, sizes[dynamics.counted].max())
        + upper / dynamics.demand[dynamics.counted].max()
    )
    tilted = values.copy()
    add_to(tilted, np.outer(np.arange(len(values)), _TILT * scale))
    least = bellman_update(dynamics, full_menu(dynamics), tilted).greedy
    if list(least.bands()) == list(own.bands()):
        return own
    gains = eliminate(dynamics, least).gains
    gains = gains[~np.isnan(gains)]
    if len(gains) > 1:
        return own
    highest = policy_drift(dynamics, *least, values, outcome.gain, np.zeros(values.shape))[1]
    # An evaluated gain of 0 is exact.
    return least if highest <= upper or gains[0] == 0.0 else own
