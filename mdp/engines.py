"""The one place where an engine is chosen."""

from __future__ import annotations

from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine, Optimum, PolicyRun
from qrgap.mdp.skip_free.engine import SkipFreeEngine


def engine_for(model: AnySystem) -> Engine:
    """Return a fast engine for a model that has the form for one, or else the general engine."""
    if isinstance(model, Model) and model.is_simple:
        return SkipFreeEngine(model)
    # Late, to keep the start-up of the paper's model short.
    from qrgap.ctmc.transit.dynamics import transit_dynamics

    if isinstance(model, Model) and (dynamics := transit_dynamics(model)) is not None:
        from qrgap.mdp.transit.engine import TransitEngine

        return TransitEngine(model, dynamics)
    from qrgap.mdp.general.engine import GeneralEngine
    from qrgap.mdp.general.fill_rate import FillRateEngine

    has_target = isinstance(model, Model) and model.fill_rate_target is not None
    return (FillRateEngine if has_target else GeneralEngine)(model)


def run_on_box_of(optimum: Optimum, policy: object) -> PolicyRun | None:
    """Run a policy on the finite set of states on which the general engine found `optimum`.

    Return None if the policy leaves that set.
    """
    from qrgap.mdp.general.engine import GeneralOptimum

    assert isinstance(optimum, GeneralOptimum)
    return optimum.run_on_its_box(policy)
