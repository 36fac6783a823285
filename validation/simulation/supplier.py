"""The supplier's history in a simulation: a run of stays, each a phase and a length."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.compiled import kernel
from qrgap.ctmc.numerics.stationary import stationary
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.validation.simulation.durations import Law, Times, law_of

_BLOCK = 4096  # Even, so that two alternating phases start each block alike.


@dataclass(frozen=True, eq=False)
class Supplier:
    """The phases that recur. The others do not count in the long run, and are never entered."""

    recurrent: list[int]  # Indices into the model's phases. The next three follow this order.
    jumps: Floats  # The chance of each next phase.
    mean_stays: Floats
    shares: Floats  # Of the time.
    laws: dict[str, Law]  # For "up" and "down", if they replace the exponential stays.

    @property
    def entry_rates(self) -> Floats:
        """How often per unit of time each recurrent phase is entered."""
        return self.shares / self.mean_stays

    def history(self, seed: np.random.SeedSequence) -> Iterator[tuple[Integers, Floats]]:
        """Yield blocks of phases and of their lengths, for ever."""
        rng, indices = np.random.default_rng(seed), np.array(self.recurrent)
        if len(indices) == 1:
            yield indices, self.mean_stays
        while self.laws:
            stays = [law.draw(rng, _BLOCK // 2) for law in self.laws.values()]
            yield np.tile(indices, _BLOCK // 2), np.column_stack(stays).ravel()
        cumulative = self.jumps.cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        phase = int(self.shares.argmax())
        while True:
            visited = _walk(cumulative, phase, rng.random(_BLOCK))
            phase, visited = int(visited[-1]), visited[:-1]
            yield indices[visited], self.mean_stays[visited] * rng.standard_exponential(_BLOCK)


@kernel
def _walk(cumulative: Floats, start: int, uniforms: Floats) -> Integers:
    visited = np.empty(len(uniforms) + 1, np.int64)
    visited[0] = start
    for step in range(len(uniforms)):
        to = 0
        while cumulative[visited[step], to] <= uniforms[step]:
            to += 1
        visited[step + 1] = to
    return visited


def supplier_of(model: Model, up: Times, down: Times) -> Supplier:
    """Return the supplier of `model`, with other up or down times if either is given."""
    phases, recurrent = model.all_phases, list(recurring_phases(model))
    shaped = up is not None or down is not None
    if shaped:
        recurrent.sort(key=lambda index: not phases[index].available)
        if (model.cv_up, model.cv_down) != (1, 1):
            raise InputError(
                "Up and down times do not go with cv_up or cv_down, which shape the same times and "
                "give the policy phases to see. Remove the cvs, or leave the times out."
            )
        if [phases[index].available for index in recurrent] != [True, False]:
            raise InputError(
                "Up and down times need a supplier that alternates between one available and one "
                "unavailable phase. Give a disruption_rate and a recovery_rate above 0, "
                "or leave the times out."
            )
    if len(recurrent) == 1:
        return Supplier(recurrent, np.ones((1, 1)), np.array([np.inf]), np.ones(1), {})
    rates = np.array(
        [[phases[i].rates.get(phases[j].name, 0.0) for j in recurrent] for i in recurrent]
    )
    means = 1 / rates.sum(axis=1)
    jumps = rates * means[:, None]
    if not shaped:
        return Supplier(recurrent, jumps, means, stationary(rates), {})
    laws = {"up": law_of("up", up, float(means[0])), "down": law_of("down", down, float(means[1]))}
    means = np.array([law.mean for law in laws.values()])
    return Supplier(recurrent, jumps, means, means / means.sum(), laws)
