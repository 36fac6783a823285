"""Long sweeps: workers, clusters, kills, full disks and resuming."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import filelock
import pandas as pd
import pytest

import qrgap
from qrgap.sweeps import cluster, scheduling, solving
from support import paper_model

posix = pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals and limits.")
VARY = {"mu": "0.5:20:0.5"}
TABLE = "drug,lambda,mu,alpha,h,K\n" + "".join(f"é{n},{n},1,1,1,10\n" for n in range(1, 301))
# The command, with workers from the second row on.
EAGER = """
from qrgap.cli.main import main
from qrgap.sweeps import scheduling
scheduling.WORTH_WORKERS = 0.01
main()
"""


class StopError(Exception):
    pass


def stop_after(rows):
    def progress(done, _):
        if done >= rows:
            raise StopError

    return progress


def until(condition):
    deadline = time.monotonic() + 100
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


@pytest.fixture
def solved_here(monkeypatch):
    """The rows that this process solves itself."""
    rows = []

    def solve_row(study, task, progress):
        result = solving.solve_row(study, task, progress)
        rows.append(task[0])
        return result

    monkeypatch.setattr(scheduling, "solve_row", solve_row)
    return rows


@pytest.fixture
def unfinished(write):
    """A sweep of t.csv to out.csv that stopped after 100 rows."""
    with pytest.raises(StopError):
        qrgap.sweep(write("t.csv", TABLE), output="out.csv", jobs=1, progress=stop_after(100))
    assert not Path("out.csv").exists()
    return Path("out.csv.journal")


def test_a_small_sweep_starts_no_worker(monkeypatch):
    monkeypatch.setattr(scheduling, "Processes", None)
    assert len(qrgap.sweep(paper_model(), {"mu": [1, 2, 3]}, jobs=8)) == 3


def rule_that(act):
    """Return a policy, of a class that no worker can import, that first calls `act(model)`."""

    class Acting:
        def decisions(self, model):
            act(model)
            return qrgap.QRPolicy(3, 4, 1).decisions(model)

    return {"own": Acting()}


def test_workers_take_closures_and_give_the_same_rows_even_if_one_dies(
    monkeypatch, solved_here, folder
):
    parent, environment = os.getpid(), dict(os.environ)

    def die_once(model):
        if os.getpid() != parent and model.disruption_rate == 4 and not (folder / "died").exists():
            (folder / "died").touch()
            os._exit(1)

    alone = qrgap.sweep(paper_model(), VARY, jobs=1, policies=rule_that(die_once))
    solved_here.clear()
    monkeypatch.setattr(scheduling, "WORTH_WORKERS", 0)
    spread = qrgap.sweep(paper_model(), VARY, jobs=2, policies=rule_that(die_once))
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)
    assert alone.own_cost.notna().all()
    assert len(solved_here) <= 1
    assert (folder / "died").exists()
    assert (multiprocessing.active_children(), dict(os.environ)) == ([], environment)


def test_a_row_that_kills_its_worker_fails_alone(monkeypatch, folder):
    def die(model):
        if model.disruption_rate == 4:
            (folder / str(os.getpid())).touch()
            os._exit(1)

    monkeypatch.setattr(scheduling, "WORTH_WORKERS", 0)
    with pytest.warns(UserWarning, match="Row 8, disruption_rate = 4: A worker died 3 times"):
        result = qrgap.sweep(paper_model(), VARY, jobs=2, policies=rule_that(die))
    assert list(result.index[result.optimal_cost.isna()]) == [7]
    assert len(list(folder.iterdir())) == 3


def test_what_cannot_be_sent_is_solved_here(monkeypatch):
    monkeypatch.setattr(scheduling, "WORTH_WORKERS", 0)
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="or be sent the rows"):
        result = qrgap.sweep(paper_model(), VARY, jobs=2, policies=rule_that(lambda _: lock))
    assert result.own_cost.count() == 40


def test_without_workers_this_process_does_the_work(monkeypatch, folder):
    monkeypatch.setattr(scheduling, "WORTH_WORKERS", 0)
    monkeypatch.setattr(sys, "executable", str(folder / "no-python"))
    with pytest.warns(UserWarning, match="could not be started"):
        assert qrgap.sweep(paper_model(), VARY, jobs=2).best_qr_proved.sum() == 40


def test_a_script_needs_no_main_guard(write, process):
    write("random.py", "raise SystemExit('The wrong module was imported.')")
    script = f"""
import qrgap
from qrgap.sweeps import scheduling
scheduling.WORTH_WORKERS = 0
print("once")
print(qrgap.sweep({paper_model().to_dict()}, {VARY}, jobs=2).best_qr_proved.sum())
"""
    code = f"import runpy; runpy.run_path({write('study.py', script)!r}, run_name='__main__')"
    assert process(code=code).communicate(timeout=120) == ("once\n40\n", "")


@posix
@pytest.mark.parametrize(("name", "seconds"), [("SIGKILL", 1.5), ("SIGINT", 1.5), ("SIGINT", 0)])
def test_workers_die_with_the_parent_as_they_start_or_inside_a_row(
    process, examples, name, seconds
):
    psutil = pytest.importorskip("psutil")
    endless = "--vary", "lambda=1e5,2e5", "--method", "value-iteration", "--jobs", 2
    child = process("sweep", examples / "small.toml", *endless, "--output", "out.csv", code=EAGER)
    parent = psutil.Process(child.pid)

    def busy():
        return [each for each in parent.children() if each.cpu_times().user > seconds]

    until(lambda: len(busy()) >= 2 and len(parent.children()) == 4)
    workers = parent.children()  # Two of them are the trackers of loky's resources.
    # A terminal's Ctrl-C goes to all.
    for each in [*(workers if name == "SIGINT" else ()), parent]:
        each.send_signal(getattr(signal, name))
    said = child.communicate(timeout=60)[1]
    assert ("Traceback" in said or "Warning" in said, "--resume" in said) == (
        False,
        name == "SIGINT",
    )
    assert child.returncode == (130 if name == "SIGINT" else -9)

    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    try:
        until(lambda: all(map(is_gone, workers)))
    finally:
        for worker in workers:
            if not is_gone(worker):
                worker.kill()
    left = ["out.csv.journal", *["out.csv.journal.lock"] * (name == "SIGKILL")]
    assert sorted(path.name for path in Path().iterdir()) == left


@posix
def test_a_killed_and_resumed_sweep_equals_an_unbroken_one(cli, write, process):
    arguments = "sweep", write("t.csv", TABLE + "bad,1,,1,1,1\n"), "--vary", "K=1:5", "--output"
    child = process(*arguments, "out.xlsx", "--jobs", 2, code=EAGER)
    journal = Path("out.xlsx.journal")
    until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 200)
    os.kill(child.pid, signal.SIGSTOP)
    assert "still runs" in cli(*arguments, "out.xlsx", "--resume").err
    child.kill()
    child.wait()
    kept = journal.read_bytes().count(b"\n") - 1
    assert not Path("out.xlsx").exists()
    resumed = cli(*arguments, "out.xlsx", "--resume", "--jobs", 1)
    assert f"Resuming with {kept:,} of 1,505 rows" in resumed.err
    assert resumed.status == cli(*arguments, "whole.xlsx", "--jobs", 1).status == 2
    assert Path("out.xlsx").read_bytes() == Path("whole.xlsx").read_bytes()
    assert not journal.exists()


@posix
def test_a_full_disk_keeps_the_finished_rows(cli, write, process, solved_here):
    arguments = "sweep", write("t.csv", TABLE), "--jobs", 1, "--output"
    cli.text(*arguments, "whole.csv")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    child = process(*arguments, write("out.csv", "old"), code=limit + EAGER)
    error = child.communicate(timeout=120)[1]
    kept = Path("out.csv.journal").read_bytes().count(b"\n") - 1
    assert (child.returncode, Path("out.csv").read_text()) == (2, "old")
    assert f"The {kept} finished rows are kept: continue with --resume." in error
    solved_here.clear()
    cli.text(*arguments, "out.csv", "--resume")
    assert 30 < kept == solved_here[0] == 300 - len(solved_here)
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_a_damaged_line_is_solved_again(cli, unfinished, solved_here):
    lines = unfinished.read_bytes().split(b"\n")
    lines[6] = lines[6].replace(b".", b"1.", 1)
    unfinished.write_bytes(b"\n".join(lines)[:-9])
    cli.text("sweep", "t.csv", "--output", "out.csv", "--resume", "--jobs", 1)
    assert solved_here == [5, *range(99, 300)]
    assert Path("out.csv").read_text(encoding="utf-8-sig") == cli.text(
        "sweep", "t.csv", "--jobs", 1
    )


def test_resuming_notices_every_change_and_spoils_nothing(cli, write, unfinished):
    before, arguments = unfinished.read_bytes(), ("sweep", "t.csv", "--output", "out.csv")
    assert "Add --resume" in cli.refusal(*arguments)
    changes = {
        "--case=2": "option case",
        "--no-top-up": "option top_up",
        "--no-best-qr": "option best_qr",
        "--time-limit=9": "option time_limit",
        "--tolerance=1e-6": "option tolerance",
        "--policy=naive": "policies",
        "--capacity=9": "base model",
        "--vary=K1=1": "grid",
        "--decimal=comma": "input",
    }
    for flag, cause in changes.items():
        assert f"{cause} changed" in cli.refusal(*arguments, "--resume", flag)
    write("t.csv", TABLE.replace("é7,7", "é7,8"))
    assert "its input changed" in cli.refusal(*arguments, "--resume")
    assert unfinished.read_bytes() == before


def test_a_later_journal_and_other_files_are_left_alone(cli, unfinished):
    later = unfinished.read_text().replace('"version": 2', '"version": 3')
    for content, message in {later: "Upgrade", "notes": "not a sweep's"}.items():
        unfinished.write_text(content)
        assert message in cli.refusal("sweep", "t.csv", "--output", "out.csv", "--resume")
        assert unfinished.read_text() == content


def test_a_second_sweep_to_one_output_is_refused_and_no_lock_is_left(cli, write, folder):
    refusals = []

    def intrude(*_):
        refusals.append(cli.refusal("sweep", *cli.flags(), "--output", "out.csv", "--resume"))

    qrgap.sweep(paper_model(), {"mu": [1, 2]}, output="out.csv", jobs=1, progress=intrude)
    assert ["still runs" in refusal for refusal in refusals] == [True, True]
    assert [path.name for path in folder.iterdir()] == ["out.csv"]


def test_a_lock_that_outlived_its_sweep_is_named(cli, folder, monkeypatch):
    # Where there is no flock, the lock is a file that exists. Another machine's is never broken.
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    (lock := folder / "out.csv.journal.lock").write_text("4242\nanother-machine\n")
    arguments = "sweep", *cli.flags(), "--output", "out.csv", "--resume"
    assert "delete out.csv.journal.lock" in cli.refusal(*arguments)
    lock.unlink()
    assert cli(*arguments).status == 0


def test_a_table_can_come_through_a_pipe(cli, write, process):
    code = "import os; os.dup2(os.open('t.csv', os.O_RDONLY), 0)" + EAGER
    expected = cli.text("sweep", write("t.csv", TABLE[: TABLE.index("é4")]))
    assert process("sweep", "-", "--jobs", 1, code=code).communicate(timeout=120) == (expected, "")


def test_a_cluster_gives_the_same_file(cli, write, solved_here):
    distributed = pytest.importorskip("distributed")
    arguments = "sweep", write("t.csv", TABLE + "bad,1,,1,1,1\n"), "--policy", "3,4,1"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, **local
    ) as own:
        remote = cli(*arguments, "--scheduler", own.scheduler_address)
    assert solved_here == []
    assert (remote.status, remote.out) == (2, cli(*arguments, "--jobs", 1).out)


def test_a_row_that_kills_a_clusters_workers_has_their_count_and_a_remedy(folder, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENT_SECONDS", 60)

    def die(model):
        if model.disruption_rate == 4:
            (folder / f"died-{os.getpid()}").touch()
            os._exit(1)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    local["scheduler_kwargs"] = {"allowed_failures": 1}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as own,
        pytest.warns(UserWarning, match="1 of 1 rows has no result"),
    ):
        address = own.scheduler_address
        result = qrgap.sweep(paper_model(), {"mu": [4]}, policies=rule_that(die), scheduler=address)
    (error,) = result.error
    assert len(list(folder.glob("died-*"))) == 4
    assert error.startswith("A worker died 4 times")
    assert ("--memory-limit" in error, "--jobs" in error) == (True, False)


def test_a_cluster_whose_workers_have_gone_for_good_ends_the_sweep(folder, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", 0)
    monkeypatch.setattr(cluster, "PATIENT_SECONDS", 0.2)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    local["processes"] = False
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as own,
        pytest.raises(qrgap.QRGapError, match=r"has had no workers.*--resume"),
    ):
        options = {"scheduler": own.scheduler_address, "progress": lambda *_: own.scale(0)}
        qrgap.sweep(paper_model(), {"mu": range(1, 10_000)}, output="out.csv", **options)
    assert Path("out.csv.journal").exists()


def test_a_scheduler_that_dies_leaves_one_message_and_the_journal(process):
    pytest.importorskip("distributed")
    code = """
import distributed, time
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
own = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local)
print(own.scheduler_address, flush=True)
time.sleep(100)
"""
    scheduler = process(code=code)
    flags = "--vary", "lambda=1:9999", *(f"--vary={key}=1" for key in ("mu", "alpha", "h", "K"))
    address = scheduler.stdout.readline().strip()
    child = process("sweep", *flags, "--output", "out.csv", "--scheduler", address)
    journal = Path("out.csv.journal")
    until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 1)
    scheduler.kill()
    said = child.communicate(timeout=100)[1]
    assert (child.returncode, "Traceback" in said) == (1, False)
    assert "continues with --resume" in said
    assert journal.exists()


def test_a_scheduler_that_does_not_answer_is_refused(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        refusal = cli.refusal("sweep", *cli.flags(), "--scheduler", address)
    assert "no dask scheduler answers" in refusal
