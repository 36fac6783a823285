"""The same model through general solvers that share no code with qrgap's.

Those solvers are the *peers*. Each gets the model as an *explicit* MDP: finite, in discrete time,
and with every transition listed.
"""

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
from typing import TypeAlias

from qrgap.ctmc.inputs.checks import positive, whole
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.record import SERVED
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.mdp.engine import ExplicitMDP
from qrgap.policies.optimal import Solution, optimum_view, solve
from qrgap.policies.view import OptimumView
from qrgap.validation.peers import solvers as peers

# Storm stops at a relative error of 1e-6, and the others sooner.
TOLERANCE = 1e-5
_LONGEST_WAIT = 1e6  # Seconds. A much longer timeout overflows the system's clock.
# An optimum at or near 0 has no relative error, so the unit of cost is at least this share of the
# largest cost rate.
_LEAST_UNIT = 1e-7

# Called with a peer's name and a function that kills it, for a block in which that peer runs.
Watcher: TypeAlias = Callable[[str, Callable[[], object]], AbstractContextManager[object]]
# A peer's cost per step, or else a status and the reason why it has no answer.
Answer: TypeAlias = float | tuple[str, str]


@dataclass(frozen=True)
class PeerResult:
    """What one peer found. Only "agrees" and "disagrees" come with a cost.

    The other statuses are "iteration cap", "time limit", "too large", "not installed", "too old",
    "imprecise" and "failed".
    """

    name: str
    status: str
    cost: float | None = None
    difference: float | None = None  # The peer's cost less qrgap's.
    reason: str | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Crosscheck:
    """qrgap's optimum beside each peer's."""

    optimal: Solution
    # The stock that the optimum needs, and the most that the peers' MDP allows. Both are None
    # unless the state is (stock, phase).
    highest_stock: int | None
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
    max_iterations = whole("max_iterations", max_iterations, 1)
    optimal = solve(model)
    finite = optimum_view(optimal).finite_mdp(max_stock)
    states = finite.unit_states()
    results = {name: skip for name in peers.PEERS if (skip := _reason_to_skip(name, states))}
    able = [name for name in peers.PEERS if name not in results]
    mdp = None
    try:
        if able:
            mdp = finite.explicit(True)
            states = len(mdp.cell)
    except LimitError as error:
        results |= {name: PeerResult(name, "too large", reason=str(error)) for name in able}
    judge = _Judge(optimal, finite.rebate, mdp)
    if mdp is not None:
        for name in able:
            began = time.monotonic()
            arguments = _peer_arguments(name, mdp, judge.unit, max_iterations)
            answer = _run_peer(name, arguments, time_limit, watch)
            results[name] = judge.verdict(name, answer, time.monotonic() - began)
    return Crosscheck(
        optimal=optimal,
        highest_stock=finite.needed,
        max_stock=finite.ceiling,
        states=states,
        tolerance=judge.tolerance,
        peers=tuple(results[name] for name in peers.PEERS),
        rebate=finite.rebate,
        notes=finite.notes,
    )


class _Judge:
    """Compares a peer's answer with qrgap's bounds.

    The peers get costs in a `unit` in which the optimum is about 1. Their MDP puts a price on lost
    units in place of a fill rate target, so its optimum is higher by `rebate`.
    """

    def __init__(self, optimal: Solution, rebate: float, mdp: ExplicitMDP | None) -> None:
        self._optimal, self._rebate = optimal, rebate
        self.unit = cost = optimal.upper_bound + rebate
        if mdp is not None:
            self.unit = max(cost, _LEAST_UNIT * mdp.step_rate * float(mdp.cost.max())) or 1.0
        # The tolerance is a share of the cost, unless to a peer that cost is as good as 0.
        is_negligible = cost <= TOLERANCE * self.unit and not _must_pay(optimum_view(optimal))
        self.tolerance = TOLERANCE * (self.unit if is_negligible else cost)

    def verdict(self, name: str, answer: Answer, seconds: float) -> PeerResult:
        """Return whether the peer `name` agrees with the bounds, or why it has no answer."""
        if isinstance(answer, tuple):
            status, reason = answer
            return PeerResult(name, status, reason=reason, seconds=seconds)
        cost = answer * self.unit - self._rebate + 0.0  # Adding 0 turns −0 into 0.
        if not math.isfinite(cost):
            return PeerResult(name, "failed", reason=f"it returned {cost}", seconds=seconds)
        outside = max(self._optimal.lower_bound - cost, cost - self._optimal.upper_bound)
        if self.tolerance < outside <= TOLERANCE * self.unit:
            reason = f"beside such large order costs, its {cost:.9g} can neither confirm nor refute"
            return PeerResult(name, "imprecise", reason=reason, seconds=seconds)
        status = "agrees" if outside <= self.tolerance else "disagrees"
        return PeerResult(name, status, cost, cost - self._optimal.cost, seconds=seconds)


def _must_pay(optimum: OptimumView) -> bool:
    """Return whether stock must be kept and keeping it costs, so that the optimum is never 0."""
    terms = optimum.record.qr_terms
    if terms is None or terms.stock_outs != SERVED or terms.allow_empty:
        return False
    return terms.holding_cost + terms.expected_waste_cost > 0


def _reason_to_skip(name: str, states: int) -> PeerResult | None:
    """Return the result of a peer that cannot take an MDP of `states` states, or else None."""
    peer = peers.PEERS[name]
    if importlib.util.find_spec(peer.module) is None:
        return PeerResult(name, "not installed", reason=f"pip install {peer.requirement}")
    version = _installed_version(peer.package)
    if version and _release_numbers(version) < _release_numbers(peer.oldest):
        reason = (
            f"{peer.package} {version} is installed, and version {peer.oldest} or later is "
            f"needed: pip install --upgrade {peer.requirement}"
        )
        return PeerResult(name, "too old", reason=reason)
    if states > peer.max_states:
        reason = f"{states:,} states, and it is given at most {peer.max_states:,}"
        return PeerResult(name, "too large", reason=reason)
    return None


def _installed_version(package: str) -> str | None:
    """Return the installed version. A package built by hand may have none on record."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _release_numbers(version: str) -> list[int]:
    """Return the numbers that a version opens with, such as [4, 0] for 4.0b3."""
    return [int(part) for part in re.split(r"[^\d.]", version)[0].split(".") if part]


def _peer_arguments(
    name: str, mdp: ExplicitMDP, unit: float, max_iterations: int
) -> tuple[object, ...]:
    """Return the MDP as the arguments of a peer's `solve`, with its cost rates in `unit`."""
    scale = mdp.step_rate / unit
    if peers.PEERS[name].solve is peers.by_toolbox:
        stacked, costs, _ = mdp.rectangular()
        return stacked, costs * scale, max_iterations
    return mdp.moves[mdp.row], mdp.cost * scale, mdp.starts


def _run_peer(name: str, arguments: tuple[object, ...], seconds: float, watch: Watcher) -> Answer:
    """Run a peer in a process of its own, for at most `seconds`."""
    command = [sys.executable, "-P", "-m", peers.__name__]
    environment, pipe = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, subprocess.PIPE
    with (
        subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe) as child,
        watch(name, child.kill),
    ):
        try:
            output, messages = child.communicate(pickle.dumps((name, arguments, seconds)), seconds)
        except subprocess.TimeoutExpired:
            return "time limit", f"no answer in {seconds:g} s"
        finally:
            child.kill()
    if child.returncode:
        lines = messages.decode(errors="replace").strip().splitlines()
        return "failed", lines[-1] if lines else f"it ended with status {child.returncode}"
    answer: Answer = pickle.loads(output)
    return answer
