"""The one place where an engine is chosen."""

from __future__ import annotations

from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine
from qrgap.mdp.ladder.engine import LadderEngine
from qrgap.mdp.lattice.engine import LatticeEngine
from qrgap.mdp.lattice.fill_rate import FillRateEngine


def engine_for(model: object) -> Engine:
    """Return the fast path where the state is (stock, phase), and otherwise the general engine."""
    if not isinstance(model, Model):
        return LatticeEngine(model)
    if model.is_simple:
        return LadderEngine(model)
    return LatticeEngine(model) if model.fill_rate_target is None else FillRateEngine(model)
