import math
import subprocess
import sys

import psutil
import pytest

from airlink.errors import BadInput, RunFailed
from airlink.host import child
from tests.airlink.host.callees import Sample
from tests.support import ROOT, still_running, wait_for

CALLEES = "tests.airlink.host.callees"


def call(name, *arguments, returns=str, wait_s=60, **options):
    return child.call(f"{CALLEES}:{name}", *arguments, returns=returns, wait_s=wait_s, **options)


def test_a_value_comes_back_whole():
    class Text(str):
        pass

    sample = Sample(Text("β\n\ud800\udcff"), bytes(range(256)) * 4096, (2**70, math.inf))
    assert call("echo", sample, returns=Sample) == sample


@pytest.mark.parametrize("kind", [BadInput, RunFailed])
def test_an_error_comes_back_with_its_kind_and_its_words(kind):
    with pytest.raises(kind, match=r"^It cannot be done\.$"):
        call("refuse", kind is BadInput)


def test_a_servers_error_is_one_sentence():
    server = child.start(f"{CALLEES}:refuse", True, stderr=subprocess.PIPE)
    assert server.communicate(timeout=60)[1] == b"It cannot be done.\n"
    assert server.returncode == 1


def test_a_death_is_told_in_words():
    with pytest.raises(child.NoAnswer, match="its process exited with status 3"):
        call("leave", 3)


@pytest.mark.parametrize(("count", "returns"), [(child.MOST_ANSWER_BYTES, str), (1, int)])
def test_an_answer_that_is_too_long_or_of_another_type_is_none(count, returns):
    with pytest.raises(child.NoAnswer):
        call("letters", count, returns=returns)


def test_the_seed_is_not_in_a_childs_environment(monkeypatch):
    monkeypatch.setenv("AIRBED_SEED", "7")
    assert call("seed_in_environment") == "none"


def test_a_child_has_a_deadline():
    with pytest.raises(child.Overdue):
        call("hang_with_a_child", wait_s=0.2, stdout=subprocess.DEVNULL)


def test_an_interrupted_call_ends_all_that_the_child_has_started(tmp_path):
    printed = tmp_path / "pids"
    family = []

    def interrupt():
        if (text := printed.read_text()).endswith("\n"):
            family.extend(psutil.Process(int(pid)) for pid in text.split())
            raise KeyboardInterrupt

    with printed.open("w") as output, pytest.raises(KeyboardInterrupt):
        call("hang_with_a_child", meanwhile=interrupt, stdout=output)
    assert len(family) == 2
    wait_for(lambda: not still_running(family), 20)


@pytest.mark.parametrize("grace_s", [0, 0.5])
def test_a_child_ends_with_its_parent(tmp_path, grace_s):
    note = tmp_path / "warned"
    code = f"""
from airlink.host import child
child.start("{CALLEES}:wait_for_the_end", {str(note)!r}, grace_s={grace_s}).wait()
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE) as parent:
        orphan = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    wait_for(lambda: not still_running([orphan]), 20)
    assert note.exists() == bool(grace_s)
