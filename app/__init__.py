"""How far is (Q,R) from optimal? Proved gaps for inventory with an unreliable supplier.

>>> import qrgap
>>> model = qrgap.Model(demand_rate=720, disruption_rate=9, recovery_rate=12,
...                     holding_cost=1, secondary_fixed_cost=1000)
>>> round(qrgap.solve(model).cost, 6)
305.469447
>>> qrgap.best_qr(model).policy
QRPolicy(q1=1, q2=317, r1=270, top_up=True)

The names in `__all__` are the public interface. Each is loaded on first use, so that importing
qrgap, as the command line does for ``--help``, costs nothing.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from qrgap.ctmc.display import render_with as _render_with
from qrgap.policies.objectives import LENT as _OBJECTIVES

__version__ = "0.2.0"

if TYPE_CHECKING:
    from qrgap.ctmc.decisions import Policy as Policy
    from qrgap.ctmc.inputs.errors import ConvergenceError as ConvergenceError
    from qrgap.ctmc.inputs.errors import InputError as InputError
    from qrgap.ctmc.inputs.errors import QRGapError as QRGapError
    from qrgap.ctmc.ladder.evaluation import Evaluation as Evaluation
    from qrgap.ctmc.numerics.bounds import Bounds as Bounds
    from qrgap.ctmc.systems.durations import phases_from_durations as phases_from_durations
    from qrgap.ctmc.systems.model import Model as Model
    from qrgap.ctmc.systems.phases import Phase as Phase
    from qrgap.display.graphs.public import plot_graph as plot_graph
    from qrgap.display.graphs.public import save_graph as save_graph
    from qrgap.display.graphs.public import transition_graph as transition_graph
    from qrgap.display.pages.report import save_report as save_report
    from qrgap.display.plots.bounds import plot_bounds as plot_bounds
    from qrgap.display.plots.causes import plot_gap as plot_gap
    from qrgap.display.plots.distribution import plot_distribution as plot_distribution
    from qrgap.display.plots.landscape import plot_costs as plot_costs
    from qrgap.display.plots.orders import plot_policy as plot_policy
    from qrgap.display.plots.sweeps import plot_sweep as plot_sweep
    from qrgap.files.certificates import VerificationError as VerificationError
    from qrgap.files.certificates import save_certificate as save_certificate
    from qrgap.files.certificates import verify as verify
    from qrgap.files.models import load_model as load_model
    from qrgap.files.models import save_model as save_model
    from qrgap.files.policies import load_policy as load_policy
    from qrgap.files.policies import save_policy as save_policy
    from qrgap.mdp.optimum import Progress as Progress
    from qrgap.policies.comparison import Comparison as Comparison
    from qrgap.policies.comparison import compare as compare
    from qrgap.policies.costs import chain as chain
    from qrgap.policies.costs import evaluate as evaluate
    from qrgap.policies.derivatives import derivatives as derivatives
    from qrgap.policies.explanation import Explanation as Explanation
    from qrgap.policies.explanation import explain as explain
    from qrgap.policies.gap import PolicyGap as PolicyGap
    from qrgap.policies.optimal import Solution as Solution
    from qrgap.policies.optimal import solve as solve
    from qrgap.policies.paper.corrected import closed_form_cost as closed_form_cost
    from qrgap.policies.paper.enumeration import enumeration as enumeration
    from qrgap.policies.paper.eoq import naive as naive
    from qrgap.policies.paper.eoq import traditional as traditional
    from qrgap.policies.paper.heuristic import heuristic as heuristic
    from qrgap.policies.paper.methods import MethodResult as MethodResult
    from qrgap.policies.paper.printed import printed_cost as printed_cost
    from qrgap.policies.qr.rule import QRPolicy as QRPolicy
    from qrgap.policies.qr.search import BestQR as BestQR
    from qrgap.policies.qr.search import best_qr as best_qr
    from qrgap.policies.reorder import Reorder as Reorder
    from qrgap.policies.reorder import ReorderPolicy as ReorderPolicy
    from qrgap.policies.table import Order as Order
    from qrgap.policies.table import TablePolicy as TablePolicy
    from qrgap.studies.sweeps.frames import sweep as sweep
    from qrgap.validation.simulation.durations import Duration as Duration
    from qrgap.validation.simulation.runs import Simulation as Simulation
    from qrgap.validation.simulation.runs import simulate as simulate
    from qrgap.writing.exports import export as export
    from qrgap.writing.results import result_dict as result_dict

# No module of this package may share a name with one of these, or importing it would hide the name.
_MODULES = {
    "ctmc.numerics.bounds": ("Bounds",),
    "ctmc.decisions": ("Policy",),
    "ctmc.systems.durations": ("phases_from_durations",),
    "ctmc.inputs.errors": ("ConvergenceError", "InputError", "QRGapError"),
    "ctmc.ladder.evaluation": ("Evaluation",),
    "ctmc.systems.model": ("Model",),
    "ctmc.systems.phases": ("Phase",),
    "files.certificates": ("VerificationError", "save_certificate", "verify"),
    "files.models": ("load_model", "save_model"),
    "files.policies": ("load_policy", "save_policy"),
    "writing.results": ("result_dict",),
    "mdp.optimum": ("Progress",),
    "display.plots.sweeps": ("plot_sweep",),
    "display.graphs.public": ("plot_graph", "save_graph", "transition_graph"),
    "display.plots.bounds": ("plot_bounds",),
    "display.plots.causes": ("plot_gap",),
    "display.plots.distribution": ("plot_distribution",),
    "display.plots.landscape": ("plot_costs",),
    "display.plots.orders": ("plot_policy",),
    "display.pages.report": ("save_report",),
    "policies.comparison": ("Comparison", "compare"),
    "policies.costs": ("chain", "evaluate"),
    "policies.paper.heuristic": ("heuristic",),
    "policies.paper.eoq": ("naive", "traditional"),
    "policies.explanation": ("Explanation", "explain"),
    "policies.gap": ("PolicyGap",),
    "policies.paper.methods": ("MethodResult",),
    "policies.optimal": ("Solution", "solve"),
    "policies.qr.rule": ("QRPolicy",),
    "policies.paper.enumeration": ("enumeration",),
    "policies.reorder": ("Reorder", "ReorderPolicy"),
    "policies.qr.search": ("BestQR", "best_qr"),
    "policies.derivatives": ("derivatives",),
    "policies.table": ("Order", "TablePolicy"),
    "studies.sweeps.frames": ("sweep",),
    "validation.simulation.durations": ("Duration",),
    "validation.simulation.runs": ("Simulation", "simulate"),
    "writing.exports": ("export",),
    "policies.paper.corrected": ("closed_form_cost",),
    "policies.paper.printed": ("printed_cost",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)

_render_with(lambda result: importlib.import_module("qrgap.display.pages.notebook").as_html(result))
_OBJECTIVES["printed"] = lambda: (
    importlib.import_module("qrgap.policies.paper.printed").printed_cost
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'qrgap' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"qrgap.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
