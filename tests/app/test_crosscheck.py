"""``qrgap crosscheck``: only an answer that agrees can pass."""

import dataclasses
import importlib.util
import itertools
import json
import os
import signal
import time
from pathlib import Path

import pytest

from qrgap.validation.peers import crosscheck
from qrgap.validation.peers import solvers as peers
from support import EDGE_CASES, close, linear_program, paper_model, random_model, seeds
from support.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


@pytest.fixture
def in_process(monkeypatch):
    """Run the real peers without the second that a process of their own takes to start."""

    def ask(name, job, *_):
        try:
            return peers.PEERS[name].solve(*job)
        except peers.NoAnswer as reason:
            return reason.args

    monkeypatch.setattr(crosscheck, "_run_peer", ask)


def only(monkeypatch, name, **changes):
    pytest.importorskip(peers.PEERS[name].module)
    monkeypatch.setattr(peers, "PEERS", {name: peers.PEERS[name]._replace(**changes)})


def test_every_installed_peer_confirms_the_optimum(cli):
    changes = {"expiry_rate": 0.5, "primary_fixed_cost": 1, "allow_empty": True}
    found = cli.json("crosscheck", *cli.flags(**changes))
    assert (found["format"], found["passed"]) == ("qrgap.crosscheck", True)
    assert found["max_stock"] > found["highest_stock"]
    for peer in found["peers"]:
        if importlib.util.find_spec(peers.PEERS[peer["name"]].module):
            assert peer["status"] == "agrees"
            assert peer["cost"] == close(linear_program(paper_model(**changes), 20), 1e-5)


def test_no_peer_raises_a_false_alarm(in_process):
    edges = (paper_model(**changes) for changes in EDGE_CASES.values())
    for model in (*edges, *map(random_model, (47, *seeds(10)))):
        statuses = {peer.status for peer in crosscheck.crosscheck(model).peers}
        assert statuses - {"not installed"} == {"agrees"}, model


# Beside one system of each kind, those whose explicit MDP is built in a way of its own.
SYSTEMS = KINDS | {
    "stages": paper_model(primary_lead_time=0.2, lead_time_stages=2),
    "packs in transit": paper_model(lost_sale_cost=9, primary_lead_time=0.2, pack_size=3),
    "batches": paper_model(backorder_cost=8, demand_sizes={1: 0.6, 3: 0.4}, pack_size=2),
    "target": paper_model(fill_rate_target=0.9, lost_sale_cost=0.5),
}


@pytest.mark.parametrize(("kind", "factor"), list(zip(SYSTEMS, itertools.cycle([1.0001, 0.9999]))))
def test_a_peer_confirms_the_optimum_of_every_kind_and_no_other_cost(
    cli, in_process, monkeypatch, kind, factor
):
    only(monkeypatch, "HiGHS")
    found = crosscheck.crosscheck(SYSTEMS[kind])
    assert found.passed
    assert found.peers[0].cost == close(found.optimal.cost, 1e-6)
    wrong = {k: getattr(found.optimal, k) * factor for k in ("cost", "lower_bound", "upper_bound")}
    monkeypatch.setattr(crosscheck, "solve", lambda _: dataclasses.replace(found.optimal, **wrong))
    run = cli("crosscheck", *cli.flags())
    assert run.status == 1
    assert run.out.startswith("Disagreement")
    assert " agrees  " not in run.out


def test_one_disagreement_outweighs_agreement(cli, monkeypatch):
    monkeypatch.setattr(peers, "PEERS", dict.fromkeys("ab", peers.PEERS["HiGHS"]))
    monkeypatch.setattr(crosscheck, "_run_peer", lambda name, *_: {"a": 1.0, "b": 2.0}[name])
    run = cli("crosscheck", *cli.flags(), "--json")
    assert run.status == 1
    assert [peer["status"] for peer in json.loads(run.out)["peers"]] == ["agrees", "disagrees"]


@pytest.mark.parametrize(
    ("name", "changes", "flags", "status"),
    [
        ("pymdptoolbox", {}, ["--max-iterations=3"], "iteration cap"),
        ("pymdptoolbox", {}, ["--max-stock=2000"], "too large"),
        ("HiGHS", {}, ["--max-stock=1e12"], "too large"),
        ("HiGHS", {"module": "no_such_module"}, [], "not installed"),
        ("HiGHS", {}, ["--time-limit=0.001"], "time limit"),
        ("HiGHS", {}, ["--disruption-rate=1e-10", "--secondary-fixed-cost=1e11"], "imprecise"),
        ("pymdptoolbox", {}, ["--secondary-fixed-cost=1e12"], "imprecise"),
    ],
)
def test_a_run_in_which_no_peer_answers_fails(cli, monkeypatch, name, changes, flags, status):
    only(monkeypatch, name, **changes)
    run = cli("crosscheck", *cli.flags(), *flags)
    assert run.status == 1
    assert run.out.startswith("Nothing was checked")
    assert f"{name}, {status}: " in run.out


def test_a_peer_that_crashes_is_reported_with_its_last_words(cli, monkeypatch):
    only(monkeypatch, "HiGHS")
    monkeypatch.setattr(crosscheck, "_peer_arguments", lambda *_: ())
    run = cli("crosscheck", *cli.flags())
    assert run.status == 1
    assert "HiGHS, failed: TypeError" in run.out


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that puts a made-up package in the place of the only peer."""

    def put(name, version, source):
        peer, site = peers.PEERS[name], tmp_path / "site"
        (site / peer.module).mkdir(parents=True)
        (site / peer.module / "__init__.py").write_text(source)
        record = site / f"{peer.package}-{version}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {peer.package}\nVersion: {version}\n")
        monkeypatch.syspath_prepend(site)
        monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        monkeypatch.setattr(peers, "PEERS", {name: peer})

    return put


@pytest.mark.parametrize(
    ("name", "version", "source", "status", "needed"),
    [
        ("Storm", "1.14.0", "", "too old", "2"),
        ("Storm", "1.9.0.dev3+local", "", "too old", "2"),
        ("pymdptoolbox", "3.1", "", "too old", "4.0b3"),
        ("Storm", "10.0", "", "failed", "2"),
        ("Storm", "2.0.0", "raise OSError('libstorm.so:\\nno such file')", "failed", "2"),
        ("pymdptoolbox", "4.0b3", "raise ValueError('dtype size changed')", "failed", "4.0b3"),
    ],
)
def test_an_old_or_broken_peer_gets_the_version_needed(
    cli, install, name, version, source, status, needed
):
    install(name, version, source)
    run = cli("crosscheck", *cli.flags())
    (note,) = (line for line in run.out.splitlines() if line.startswith(f"{name}, {status}: "))
    assert f"ersion {needed} or later is needed: pip install " in note
    assert run.status == 1


@pytest.mark.skipif(not Path(f"/proc/self/task/{os.getpid()}/children").exists(), reason="no /proc")
def test_ctrl_c_ends_the_peer_too(cli, process):
    pytest.importorskip("mdptoolbox")
    flags = cli.flags(disruption_rate=1e-12, recovery_rate=1e-12)
    child = process("crosscheck", *flags, "--max-iterations=1e9")
    assert any(line.startswith("Running") for line in child.stderr)
    (peer,) = Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()
    time.sleep(1)  # A peer that has not yet been sent its job would end by itself.
    child.send_signal(signal.SIGINT)
    assert child.wait(20) == 130

    def running():
        try:
            return "zombie" not in Path(f"/proc/{peer}/status").read_text()
        except OSError:
            return False

    deadline = time.monotonic() + 5
    while running() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running()
