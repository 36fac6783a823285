"""The one place where an engine is chosen."""

from __future__ import annotations

from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Engine
from qrgap.mdp.ladder.engine import LadderEngine
from qrgap.mdp.lattice.engine import LatticeEngine


def engine_for(model: object) -> Engine:
    """Return the fast path where the state is (stock, phase), and otherwise the general engine."""
    return LadderEngine(model) if isinstance(model, Model) else LatticeEngine(model)
