import numpy as np
import pytest

import qrgap
from support import close, paper_model


def mean_and_cv(phases):
    """Return those of the time from the first of `phases` until they are left."""
    leaving = np.diag([sum(phase.rates.values()) for phase in phases])
    within = np.array([[phase.rates.get(to.name, 0) for to in phases] for phase in phases])
    means = np.linalg.solve(leaving - within, np.ones(len(phases)))
    squares = 2 * np.linalg.solve(leaving - within, means)
    return means[0], np.sqrt(squares[0] / means[0] ** 2 - 1)


@pytest.mark.parametrize("cv_up", [0.2, 0.5, 3**-0.5, 0.9999, 1, 1.0001, 30])
@pytest.mark.parametrize("cv_down", [0.3, 2**-0.5, 2])
def test_durations_have_the_wanted_mean_and_cv(cv_up, cv_down):
    phases = qrgap.phases_from_durations(mean_up=3, mean_down=0.2, cv_up=cv_up, cv_down=cv_down)
    up, down = ([phase for phase in phases if phase.available == side] for side in (True, False))
    assert mean_and_cv(up) == (close(3), close(cv_up))
    assert mean_and_cv(down) == (close(0.2), close(cv_down))
    for own, other in ((up, down), (down, up)):
        exits = {to for phase in own for to in phase.rates} - {phase.name for phase in own}
        assert exits == {other[0].name}
    assert paper_model(phases=phases).transient_phases == ()


@pytest.mark.parametrize("stages", range(1, 64))
def test_an_erlang_duration_takes_no_extra_stage(stages):
    phases = qrgap.phases_from_durations(mean_up=1, mean_down=2, cv_down=stages**-0.5)
    assert [list(phase.rates.values()) for phase in phases[1:]] == [[close(stages / 2)]] * stages


def test_exponential_durations_are_the_papers_model():
    phased = paper_model(phases=qrgap.phases_from_durations(mean_up=0.5, mean_down=4))
    plain = paper_model(disruption_rate=2, recovery_rate=0.25)
    assert qrgap.solve(phased).cost == close(qrgap.solve(plain).cost, 1e-13)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"cv_up": 0}, "cv_up is 0"), ({"mean_down": -1}, "mean_down"), ({"cv_up": 1e-9}, "limit")],
)
def test_an_impossible_duration_is_refused(keys, reason):
    with pytest.raises(qrgap.InputError, match=reason):
        qrgap.phases_from_durations(**{"mean_up": 1, "mean_down": 1} | keys)
