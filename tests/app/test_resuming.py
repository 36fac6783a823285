"""A later release resumes a sweep, and solves again only what it cannot reuse.

Each journal has the first four of the six rows of drugs.csv. Under the naive policy the second has
an error. Those of version 1 are as the first release wrote them.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import qrgap
from qrgap.sweeps import (
    recipes,
    resuming,
    scheduling,
    solving,
)
from qrgap.sweeps import study as settings

RELEASED = Path(__file__).parents[1] / "released" / "files"
JOURNAL = Path("out.csv.journal")
EVERY_ROW = [0, 1, 2, 3, 4, 5]


@pytest.fixture(params=[1, 2])
def journal(request, folder, fixtures):
    sources = {1: RELEASED / "naive.csv.journal", 2: fixtures / "sweep-v2.journal"}
    shutil.copy(sources[request.param], JOURNAL)
    return request.param


@pytest.fixture
def resume(cli, monkeypatch):
    """A function that resumes as qrgap 9.0, and returns the rows that it solved and its notes."""
    shutil.copy(RELEASED / "drugs.csv", ".")
    solved = []

    def solve_row(study, task, progress):
        solved.append(task[0])
        return solving.solve_row(study, task, progress)

    monkeypatch.setattr(scheduling, "solve_row", solve_row)
    monkeypatch.setattr(settings, "__version__", "9.0")

    def resumed(*flags, policy="naive"):
        arguments = "sweep", "drugs.csv", "--policy", policy, "--jobs", 1, *flags, "--output"
        cli(*arguments, "whole.csv")
        solved.clear()
        said = cli(*arguments, "out.csv", "--resume").err
        tables = pd.read_csv("out.csv"), pd.read_csv("whole.csv")
        pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=1e-8)
        assert not JOURNAL.exists()
        return solved, said

    return resumed


def test_solved_rows_are_reused(journal, resume):
    solved, said = resume()
    assert solved == [1, 4, 5]
    assert "0.1.0. Rows reused: 3 of 4. Rows solved again: 1 that had an error." in said
    assert "Resuming with 3 of 6 rows" in said


def test_a_converted_journal_can_be_interrupted_and_resumed_again(journal, resume):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="another release"), pytest.raises(KeyboardInterrupt):
        qrgap.sweep(
            "drugs.csv", policies="naive", output="out.csv", resume=True, jobs=1, progress=stop
        )
    solved, said = resume()
    assert (solved, "another release" in said) == ([4, 5], False)


def test_the_first_releases_heuristic_is_not_reused(resume):
    shutil.copy(RELEASED / "heuristic.csv.journal", JOURNAL)
    solved, said = resume(policy="heuristic")
    assert solved == EVERY_ROW
    assert "4 whose results have been corrected" in said


@pytest.mark.parametrize(("bears", "expected"), [(True, EVERY_ROW), (False, [1, 4, 5])])
def test_a_later_correction_counts_where_it_bears(journal, resume, monkeypatch, bears, expected):
    monkeypatch.setattr(resuming, "CORRECTIONS", (*resuming.CORRECTIONS, lambda _: bears))
    assert resume()[0] == expected


def test_a_row_whose_cell_is_now_read_differently_is_solved_again(journal, resume, monkeypatch):
    read = recipes.typed_cell

    def misread(key, cell, *rest, **options):
        return read(key, "721" if cell == "720" else cell, *rest, **options)

    monkeypatch.setattr(recipes, "typed_cell", misread)
    solved, said = resume()
    assert solved == [1, 2, 4, 5]
    assert "1 whose input changed or may now be read differently" in said


def test_a_row_that_is_new_shifts_no_result_onto_another(journal, resume):
    lines = Path("drugs.csv").read_bytes().splitlines(keepends=True)
    Path("drugs.csv").write_bytes(b"".join([*lines[:3], lines[-1], *lines[3:-1]]))
    # Version 1 knows only that the table differs somewhere.
    assert resume()[0] == EVERY_ROW[journal - 1 :]


def test_a_new_column_is_never_left_blank(journal, resume, monkeypatch):
    fields = solving._policy_fields
    monkeypatch.setattr(settings, "PROOF", (*settings.PROOF, "effort"))
    monkeypatch.setattr(solving, "_policy_fields", lambda gap: fields(gap) | {"effort": 7})
    solved, said = resume()
    assert solved == EVERY_ROW
    assert "3 without the column best_qr_effort" in said


def test_a_reused_row_gains_its_details_with_no_search(journal, resume, monkeypatch):
    searches, compare = [], solving.compare

    def counted(model, policies, **options):
        searches.append(options["best_qr"])
        return compare(model, policies, **options)

    monkeypatch.setattr(solving, "compare", counted)
    resume()
    assert searches.count(False) == 3
    assert pd.read_csv("out.csv").best_qr_mean_stock[[0, 2, 3]].notna().all()


def test_cells_follow_their_columns_to_a_new_order(journal, resume, monkeypatch):
    monkeypatch.setattr(settings, "GAP", settings.GAP[::-1])
    assert resume()[0] == [1, 4, 5]


@pytest.mark.parametrize(("value", "expected"), [(0, [1, 4, 5]), (1, EVERY_ROW)])
def test_a_new_key_matters_only_away_from_its_default(
    journal, resume, monkeypatch, value, expected
):
    older = tuple(key for key in resuming._VERSION_1_KEYS if key != "expiry_rate")
    monkeypatch.setattr(resuming, "_VERSION_1_KEYS", older)
    assert resume("--expiry-rate", value)[0] == expected


def test_another_policy_under_the_same_name_is_not_reused(journal, resume):
    qrgap.save_policy(qrgap.QRPolicy(3, 4, 1), "naive.toml")
    assert resume(policy="naive.toml")[0] == EVERY_ROW


def test_a_changed_option_is_refused_and_spoils_nothing(journal, resume, cli):
    before = JOURNAL.read_bytes()
    arguments = "sweep", "drugs.csv", "--policy=naive", "--output=out.csv"
    assert "option case changed" in cli.refusal(*arguments, "--resume", "--case=2")
    assert "Add --resume" in cli.refusal(*arguments)
    assert JOURNAL.read_bytes() == before


def test_a_fingerprint_is_of_the_model_however_it_is_given():
    def fingerprint(base, values):
        return recipes.KeyedRecipe(None, None, base, {}).fingerprint(values)

    one = fingerprint({"demand_rate": 2.0, "waste_cost": 0.0}, {"holding_cost": 1})
    assert one == fingerprint({"holding_cost": 5}, {"holding_cost": 1.0, "demand_rate": 2})
    assert one != fingerprint({"demand_rate": 1}, {"holding_cost": 2})
