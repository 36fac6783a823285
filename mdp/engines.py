"""The one place where an engine is chosen."""

from __future__ import annotations

from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine, Optimum, PolicyRun
from qrgap.mdp.skip_free.engine import SkipFreeEngine


def engine_for(model: AnySystem) -> Engine:
    """Return the fast path where the state is (stock, phase), and otherwise the general engine."""
    if isinstance(model, Model) and model.is_simple:
        return SkipFreeEngine(model)
    # Late, to keep the fast path's start-up short.
    from qrgap.mdp.general.engine import GeneralEngine
    from qrgap.mdp.general.fill_rate import FillRateEngine

    has_target = isinstance(model, Model) and model.fill_rate_target is not None
    return (FillRateEngine if has_target else GeneralEngine)(model)


def run_on_box_of(optimum: Optimum, policy: object) -> PolicyRun | None:
    """Run a policy on the box of an optimum with stated ranges. None if the policy leaves it."""
    from qrgap.mdp.general.engine import GeneralOptimum

    assert isinstance(optimum, GeneralOptimum)
    return optimum.run_on_its_box(policy)
