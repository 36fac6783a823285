"""A file is written whole or not at all."""

import os
import stat
import threading
import time

import pytest

import qrgap
from qrgap.io.writing import atomic
from support import paper_model

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def contents(folder):
    return {path.name: path.read_text("utf-8") for path in folder.iterdir()}


def test_the_old_file_stands_until_the_new_one_is_whole(folder, write):
    with atomic.atomic_path(write("a.csv", "old")) as draft:
        draft.write_text("new")
        assert draft.suffix == ".csv"
        assert contents(folder)["a.csv"] == "old"
    assert contents(folder) == {"a.csv": "new"}


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["a.csv", "new.csv"])
def test_a_failed_write_leaves_the_folder_as_it_was(folder, write, name, failure):
    write("a.csv", "old")
    with pytest.raises(failure), atomic.atomic_path(name) as draft:
        draft.write_text("half")
        raise failure
    assert contents(folder) == {"a.csv": "old"}


@posix
def test_a_write_that_runs_out_of_room_keeps_the_old_file(folder, write, process):
    code = (
        "import resource, qrgap\n"
        "save, rule = qrgap.save_policy, qrgap.QRPolicy(1, 2, 3)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))\n"
        "try: save(rule, 'a.toml')\n"
        "except qrgap.InputError as error: print(error)"
    )
    write("a.toml", "old")
    out, err = process(code=code).communicate(timeout=120)
    assert out.startswith("a.toml could not be written: "), err
    assert contents(folder) == {"a.toml": "old"}


@pytest.mark.parametrize("ending", ["abandon_writes(); os._exit(7)", "sys.exit(7)"])
def test_a_draft_that_is_open_goes_later_where_it_cannot_be_deleted(folder, process, ending):
    code = f"""
import os, pathlib, sys
from qrgap.io.writing.atomic import abandon_writes, atomic_path
def as_on_windows(path, missing_ok=False):
    raise PermissionError(13, "The file is in use")
pathlib.Path.unlink = as_on_windows
with atomic_path("a.csv") as draft:
    left_open = draft.open("w")
    {ending}
"""
    assert process(code=code).wait(60) == 7
    deadline = time.monotonic() + 60
    while list(folder.iterdir()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@posix
def test_a_replaced_file_keeps_its_links_and_permissions(folder, write):
    target = folder / write("a.toml", "old")
    target.chmod(0o640)
    (folder / "link.toml").symlink_to("a.toml")
    atomic.write_text("link.toml", "new")
    assert (folder / "link.toml").is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", 0o640)


def test_a_new_file_has_the_usual_permissions_and_may_have_a_long_name(folder, write):
    name = "a" * 245 + ".toml"
    atomic.write_text(name, "new")
    assert (folder / name).stat().st_mode == (folder / write("plain", "")).stat().st_mode


@posix
def test_a_pipe_is_written_to_and_not_replaced(folder):
    pipe, received = folder / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    atomic.write_text(pipe, "text")
    reader.join(30)
    assert received == ["text"]
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("inner.toml", "is a folder"),
        ("nowhere/a.toml", "there is no folder nowhere"),
        ("a.toml/", "names a folder"),
        ("a" * 300 + ".toml", "could not be written"),
        ("a\0.toml", "cannot be a file's name"),
        ("a.yaml", "End the name with .toml or .json"),
    ],
    ids=range(6),
)
def test_a_bad_path_is_refused_and_nothing_is_written(folder, name, words):
    (folder / "inner.toml").mkdir()
    with pytest.raises(qrgap.InputError, match=words):
        qrgap.save_model(paper_model(), name)
    assert [path.name for path in folder.iterdir()] == ["inner.toml"]


@posix
def test_a_link_into_a_missing_folder_is_refused_before_any_work(folder):
    (folder / "a.toml").symlink_to("gone/a.toml")
    with pytest.raises(qrgap.InputError, match="there is no folder"):
        atomic.check_writable("a.toml")


@pytest.mark.parametrize("locked", ["a.toml", "."])
def test_a_read_only_file_or_folder_is_refused_before_any_work(folder, write, monkeypatch, locked):
    # Permissions do not bind root, who often runs the tests.
    write("a.toml", "old")
    monkeypatch.setattr(os, "access", lambda path, _: not (folder / locked).samefile(path))
    with pytest.raises(qrgap.InputError, match="read-only"):
        atomic.check_writable("a.toml")
