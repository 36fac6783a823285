"""Storm's long-run average, on a model built in memory, with no file to parse."""

from __future__ import annotations

import stormpy
from stormpy import datastructures, models

from benchmarks.encoding import encode
from benchmarks.job import Job
from benchmarks.problems import example


def job(name: str) -> Job:
    mdp = encode(example(name))
    matrix = mdp.transitions.tocoo()
    entries = [each.tolist() for each in (matrix.row, matrix.col, matrix.data, mdp.starts[:-1])]
    cost = mdp.cost.tolist()
    (question,) = stormpy.parse_properties('R{"cost"}min=? [LRA]')
    environment = stormpy.Environment()

    def run() -> float:
        builder = datastructures.SparseMatrixBuilder(
            force_dimensions=False, has_custom_row_grouping=True
        )
        builder.add_next_values(*entries)
        labels = models.StateLabeling(mdp.states)
        labels.add_label("init")
        labels.add_label_to_state("init", 0)
        rewards = {"cost": models.SparseRewardModel(optional_state_action_reward_vector=cost)}
        parts = models.SparseModelComponents(
            transition_matrix=builder.build(), state_labeling=labels, reward_models=rewards
        )
        result = stormpy.model_checking(models.SparseMdp(parts), question, environment=environment)
        return float(result[0] * mdp.step_rate)

    return Job(run, lambda cost: {"cost": cost})
