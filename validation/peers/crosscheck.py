"""The same model through general solvers that share no code with qrgap's."""

from __future__ import annotations

import contextlib
import importlib.metadata
import importlib.util
import math
import os
import pickle
import re
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

from qrgap.ctmc.inputs.checks import positive, whole
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.record import SERVED
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.model_keys import keeping_cost
from qrgap.mdp.engine import ExplicitMDP
from qrgap.policies.optimal import Solution, optimum_view, solve
from qrgap.validation.peers import solvers as peers

# Storm stops at a relative error of 1e-6, and the others sooner.
TOLERANCE = 1e-5
_LONGEST_WAIT = 1e6

# Called with a peer's name and a function that kills it, for a block in which that peer runs.
Watcher: TypeAlias = Callable[[str, Callable[[], object]], AbstractContextManager[object]]


@dataclass(frozen=True)
class PeerResult:
    """What one peer found. Only "agrees" and "disagrees" come with a cost.

    The other statuses are "iteration cap", "time limit", "too large", "not installed", "too old",
    "imprecise" and "failed".
    """

    name: str
    status: str
    cost: float | None = None
    difference: float | None = None  # Its cost less qrgap's.
    reason: str | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Crosscheck:
    """qrgap's optimum beside each peer's."""

    optimal: Solution
    highest_stock: int | None  # These two are None unless the state is (stock, phase).
    max_stock: int | None
    states: int
    tolerance: float  # How far outside qrgap's bounds a cost may lie and agree.
    peers: tuple[PeerResult, ...]
    rebate: float = 0.0  # With a fill rate target: what was taken off each peer's cost.
    notes: tuple[str, ...] = ()  # On the peers' MDP.

    @property
    def passed(self) -> bool:
        """Whether some peer agrees and none disagrees."""
        statuses = {peer.status for peer in self.peers}
        return "agrees" in statuses and "disagrees" not in statuses


def crosscheck(
    model: AnySystem,
    *,
    max_stock: int | None = None,
    time_limit: float = 60.0,
    max_iterations: int = peers.MAX_ITERATIONS,
    watch: Watcher = lambda *_: contextlib.nullcontext(),
) -> Crosscheck:
    """Solve `model`, and have each peer solve its explicit MDP within `time_limit` seconds."""
    time_limit = min(positive("time_limit", time_limit), _LONGEST_WAIT)
    cap = whole("max_iterations", max_iterations, 1)
    optimal = solve(model)
    finite = optimum_view(optimal).finite_mdp(max_stock)
    rebate = finite.rebate
    mdp, unit, states = None, optimal.upper_bound + rebate, finite.unit_states()
    excuses = {name: _excuse(name, states) for name in peers.PEERS}
    try:
        if not all(excuses.values()):
            mdp = finite.explicit(True)
            states = len(mdp.cell)
            # An optimum at or near 0 has no relative error: the largest cost sets a floor.
            unit = max(unit, 1e-7 * mdp.step_rate * float(mdp.cost.max())) or 1.0
    except LimitError as error:
        excuses = {
            n: e or PeerResult(n, "too large", reason=str(error)) for n, e in excuses.items()
        }
    results = []
    for name, result in excuses.items():
        if result is None:
            assert mdp is not None
            began = time.monotonic()
            outcome = _ask(name, _job(name, mdp, unit, cap), time_limit, watch)
            result = _judged(name, outcome, optimal, unit, time.monotonic() - began, rebate)
        results.append(result)
    box, slack = (finite.needed, finite.ceiling, states), _slack(optimal, unit, rebate)
    return Crosscheck(optimal, *box, slack, tuple(results), rebate, finite.notes)


def _excuse(name: str, states: int) -> PeerResult | None:
    peer = peers.PEERS[name]
    if importlib.util.find_spec(peer.module) is None:
        return PeerResult(name, "not installed", reason=f"pip install {peer.requirement}")
    if (version := _version(peer.package)) and _release(version) < _release(peer.oldest):
        reason = (
            f"{peer.package} {version} is installed, and version {peer.oldest} or later is "
            f"needed: pip install --upgrade {peer.requirement}"
        )
        return PeerResult(name, "too old", reason=reason)
    if states > peer.max_states:
        reason = f"{states:,} states, and it is given at most {peer.max_states:,}"
        return PeerResult(name, "too large", reason=reason)
    return None


def _version(package: str) -> str | None:
    """Return the installed version. A package built by hand may have none on record."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _release(version: str) -> list[int]:
    """Return the numbers that a version opens with, such as [4, 0] for 4.0b3."""
    return [int(part) for part in re.split(r"[^\d.]", version)[0].split(".") if part]


def _job(name: str, mdp: ExplicitMDP, unit: float, cap: int) -> tuple[Any, ...]:
    scale = mdp.step_rate / unit
    if peers.PEERS[name].solve is peers.by_toolbox:
        stacked, costs, _ = mdp.rectangular()
        return stacked, costs * scale, cap
    return mdp.moves[mdp.row], mdp.cost * scale, mdp.starts


def _ask(
    name: str, job: tuple[Any, ...], seconds: float, watch: Watcher
) -> float | tuple[str, str]:
    """Return a peer's cost per step, or a status and its reason."""
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-P", "-m", peers.__name__]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, **pipes) as child, watch(name, child.kill):
        try:
            answer, messages = child.communicate(pickle.dumps((name, job, seconds)), seconds)
        except subprocess.TimeoutExpired:
            return "time limit", f"no answer in {seconds:g} s"
        finally:
            child.kill()
    if child.returncode:
        lines = messages.decode(errors="replace").strip().splitlines()
        return "failed", lines[-1] if lines else f"it ended with status {child.returncode}"
    outcome: float | tuple[str, str] = pickle.loads(answer)
    return outcome


def _judged(
    name: str,
    outcome: float | tuple[str, str],
    optimal: Solution,
    unit: float,
    seconds: float,
    rebate: float = 0.0,
) -> PeerResult:
    if isinstance(outcome, tuple):
        return PeerResult(name, outcome[0], reason=outcome[1], seconds=seconds)
    if not math.isfinite(cost := outcome * unit - rebate + 0.0):
        return PeerResult(name, "failed", reason=f"it returned {cost}", seconds=seconds)
    outside = max(optimal.lower_bound - cost, cost - optimal.upper_bound)
    slack = _slack(optimal, unit, rebate)
    if slack < outside <= TOLERANCE * unit:
        reason = f"beside such large order costs, its {cost:.9g} can neither confirm nor refute"
        return PeerResult(name, "imprecise", reason=reason, seconds=seconds)
    status = "agrees" if outside <= slack else "disagrees"
    return PeerResult(name, status, cost, cost - optimal.cost, seconds=seconds)


def _slack(optimal: Solution, unit: float, rebate: float) -> float:
    """Return the tolerance: a share of the cost, unless to a peer that cost is as good as 0."""
    model, cost = optimal.model, optimal.upper_bound + rebate
    # Where stock must be kept and keeping it costs, the optimum is never negligible.
    may_vanish = (
        not isinstance(model, Model)
        or model.allow_empty
        or model.stock_outs != SERVED
        or keeping_cost(model) == 0
    )
    negligible = may_vanish and cost <= TOLERANCE * unit
    return TOLERANCE * (unit if negligible else cost)
