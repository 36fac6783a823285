"""The sample spans its stated ranges, and its report hides no model."""

import math

import pytest

import qrgap
from benchmarks.report import Report
from benchmarks.sample import SIZE, sample_model
from benchmarks.sections import whole_job
from benchmarks.sections.whole_job import CRASHED, PROVED, REFUSED, UNFINISHED, Timing


@pytest.fixture(scope="module")
def sample():
    return [sample_model(seed) for seed in range(SIZE)]


@pytest.mark.parametrize(
    ("key", "most"),
    [
        ("demand_rate", 50_000),
        ("secondary_fixed_cost", 1e5),
        ("primary_fixed_cost", 1000),
        ("expiry_rate", 12),
        ("secondary_unit_cost", 50),
    ],
)
def test_sample_reaches_the_hard_end_of_each_range(sample, key, most):
    values = [getattr(model, key) for model in sample]
    assert 0.8 * most < max(values) <= most
    assert sum(value > 0 for value in values) > SIZE / 4


def test_sample_is_seeded_and_has_up_to_twelve_phases(sample):
    assert sample[7] == sample_model(7)
    assert {len(model.all_phases) for model in sample} == set(range(2, 13))


def test_models_with_no_proof_are_named_and_count_as_the_slowest():
    timings = [Timing(PROVED, "", 300 - seed) for seed in range(300)]
    timings[297:] = Timing(REFUSED, "large"), Timing(UNFINISHED, "late"), Timing(CRASHED, "died")
    whole_job.report_sample(report := Report("Sample"), timings)
    text = report.markdown()
    assert "| all | 300 | 154 s | 300 s | no proof | 297 | 300 | 298 |" in text
    assert "Refused: 1. Unfinished: 1." in text
    assert "| 298 | hyperexponential | unfinished | late |" in text
    assert report.failures == ["On seed 299, died"]


def test_job_is_timed_only_if_it_ends_in_a_proof():
    model = qrgap.load_model(whole_job.HARD[0]).replace(demand_rate=5, secondary_fixed_cost=10)
    proved, refused = map(whole_job.timed, (model, model.replace(demand_rate=1e18)))
    assert (proved.ending, refused.ending) == (PROVED, REFUSED)
    assert proved.seconds < refused.seconds == math.inf
