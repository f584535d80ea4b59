"""Drafts, the lock on a folder, and the words for a disk's errors."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from airlink.errors import BadInput, CannotWrite
from airlink.host import writers
from airlink.host.files import atomic, cannot_write, write_text
from airlink.host.locks import LockedFolder

ELSEWHERE = "0123456789ab"
WRITES = """
import sys
from pathlib import Path
from airlink.host.files import atomic
with atomic(Path(sys.argv[1])) as file:
    file.write(b"theirs")
    print(flush=True)
    input()
"""


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def no_locks(monkeypatch):
    """Call it. tests/airbed/running/test_disks.py has the C library itself fail."""

    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    return lambda: monkeypatch.setattr(writers.fcntl, "flock", refuse)


@pytest.mark.parametrize("locks", [True, False])
def test_the_draft_of_a_killed_writer_goes_and_that_of_a_living_one_stays(tmp_path, no_locks, locks):
    path = tmp_path / "table.csv"
    users = [".table.csv.1st.tmp", ".table.csv.tmp", ".other.csv.4194305.tmp"]
    for name in users:
        (tmp_path / name).touch()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", WRITES, path]
    with subprocess.Popen(command, **pipes) as living, subprocess.Popen(command, **pipes) as killed:
        living.stdout.readline()
        killed.stdout.readline()
        killed.kill()
        os.waitid(os.P_PID, killed.pid, os.WEXITED | os.WNOWAIT)  # it stays a zombie
        if not locks:
            no_locks()
        write_text(path, "ours")
        living.communicate(b"\n", timeout=60)
    assert path.read_text() == "theirs"
    assert names(tmp_path) == sorted([*users, path.name])


def test_another_machines_draft_goes_only_if_a_lock_shows_it_abandoned(tmp_path, no_locks):
    path = tmp_path / "a"
    draft = tmp_path / f".a.4194305.{ELSEWHERE}.tmp"
    with draft.open("wb") as theirs:
        writers.lock(theirs.fileno())
        write_text(path, "")
        assert draft.exists()
    write_text(path, "")
    assert not draft.exists()
    draft.touch()
    no_locks()
    write_text(path, "")
    assert draft.exists()


@pytest.mark.parametrize("lockless", ["neither", "second", "both"])
def test_a_folder_has_one_writer_at_a_time(tmp_path, no_locks, lockless):
    if lockless == "both":
        no_locks()
    with LockedFolder(tmp_path, "run"):
        if lockless == "second":
            no_locks()
        with pytest.raises(BadInput, match="Another run is writing"):
            LockedFolder(tmp_path, "run")
        assert len(names(tmp_path)) == 1
    assert not names(tmp_path)


def test_a_writer_on_another_machine_is_seen_by_its_lock(tmp_path):
    with (tmp_path / f".airbed.7.{ELSEWHERE}.00000000.lock").open("wb") as claim:
        writers.lock(claim.fileno())
        claim.truncate(1)
        with pytest.raises(BadInput, match="Another run is writing"):
            LockedFolder(tmp_path, "run")
    with LockedFolder(tmp_path, "run"):
        pass
    assert not names(tmp_path)


def test_one_that_had_no_locks_must_be_given_up_by_hand(tmp_path):
    claim = tmp_path / f".airbed.7.{ELSEWHERE}.00000000.lock"
    claim.touch()
    with pytest.raises(BadInput, match="has no locks") as refusal:
        LockedFolder(tmp_path, "run")
    assert f"remove {claim} " in str(refusal.value)
    assert names(tmp_path) == [claim.name]


@pytest.mark.parametrize(
    ("number", "remedy"),
    [
        (errno.ENOSPC, "Free some space"),
        (errno.EDQUOT, "your quota"),
        (errno.EFBIG, "ulimit -f"),
        (errno.EROFS, "Mount it"),
        (errno.EACCES, "permissions"),
        (errno.EIO, "write elsewhere"),
    ],
)
def test_each_cause_has_its_own_remedy(number, remedy):
    sentence = str(cannot_write(Path("a"), OSError(number, os.strerror(number))))
    assert os.strerror(number) in sentence
    assert remedy in sentence
    assert ("Free some space" in sentence) == (number == errno.ENOSPC)


def test_a_file_in_place_of_a_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CannotWrite, match="Not a directory"), atomic(tmp_path / "file/folder/a"):
        pass
