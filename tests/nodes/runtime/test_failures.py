"""A scheme's own bug fails the run, and the message leads to it."""

import pytest

from airlink.errors import BadInput, RunFailed
from tests.support import airbed, events, job, run_into, simulate, summary

TINY = ["--bs=2", "--ues=2", "--iterations=3", "--out=run"]


def method(owner, signature, body):
    return f"class {owner}({owner}):\n    def {signature}:\n        {body}"


def in_update(body):
    return method("BS", "update(self, heard)", body)


@pytest.mark.parametrize("backend", ["memory", pytest.param("processes", marks=pytest.mark.system)])
def test_a_block_of_the_wrong_shape_fails_the_run_with_both_shapes(tmp_path, write, backend):
    scheme = write(method("UE", "uplink(self, phase, beta)", "return self.v"))
    said = airbed("run", "--scheme", scheme, "--backend", backend, *TINY, cwd=tmp_path, status=1).stderr
    for words in ("ue-", "iteration 0, phase ul1", "(1, 2, 1)", "(1, 2, 4)"):
        assert words in said
    assert summary(tmp_path / "run")["status"] == "failed"


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        (
            in_update("1 / (heard.iteration - 2)"),
            r"(?s)bs-0 failed in iteration 2, update\(\).*mine.py.*ZeroDiv",
        ),
        (in_update("self.W = self.W[0]"), r"iteration 0, update\(\): W has the shape \(4, 3\)"),
        (in_update("self.W = self.W * np.nan"), r"update\(\): W holds NaN"),
        (
            in_update("self.W = self.W * 1e60"),
            r"update\(\): W has an entry of size .*e\+59. The scheme has diverged",
        ),
        (method("UE", "uplink(self, phase, beta)", "return 1e40 * self.Y"), r"uplink\(\) has an.*diverged"),
        (method("UE", "learn(self, Y, iteration)", "self.v += 1e31"), "ue-0.*diverged"),
        (method("BS", "start(self, heard)", "heard.Y['ul1']"), r"(?s)iteration 0, start\(\).*KeyError"),
        (method("BS", "prepare(self)", "1 / 0"), r"(?s)bs-0 failed.*in prepare"),
        (method("UE", "learn(self, Y, iteration)", "self.v = Y"), "ue-0 failed in iteration 0"),
        (method("UE", "uplink(self, phase, beta)", "pass"), r"uplink\(\) is None"),
    ],
)
def test_an_error_names_the_node_and_the_method(write, classes, message):
    with pytest.raises(RunFailed, match=message):
        simulate(scheme=write(classes))


@pytest.mark.parametrize(("name", "hint"), [("SIGSEGV", ""), ("SIGKILL", "memory")])
@pytest.mark.system
def test_a_run_whose_bss_all_crash_has_failed(tmp_path, write, name, hint):
    scheme = write(in_update(f"os.kill(os.getpid(), signal.{name})"))
    with pytest.raises(RunFailed, match=f"(?s)Every BS is lost.*{name}.*{hint}"):
        run_into(tmp_path / "run", scheme=scheme, backend="processes", bs=2, ues=1)


def test_a_run_whose_bss_are_all_killed_by_plan_has_not_failed(tmp_path):
    assert (
        run_into(tmp_path, faults=["kill:bs-*@2"], backend="processes", bs=2, ues=1)["status"] == "degraded"
    )


def test_a_scheme_that_hangs_on_import_is_given_up(write):
    with pytest.raises(BadInput, match=r"still loading after 0\.5 s"):
        job({"run.join_timeout_s": 0.5}, scheme=write("time.sleep(200)"))


@pytest.mark.parametrize("body", ["time.sleep(200)", "while True: pass"])
def test_a_scheme_that_hangs_in_memory_is_given_up_with_its_line(tmp_path, write, body):
    with pytest.raises(RunFailed, match=r"(?s)bs-0 has not answered.*run.timeout_s.*mine.py.*in update"):
        run_into(tmp_path / "run", {"run.timeout_s": 0.5}, scheme=write(in_update(body)))


def test_print_shows_and_a_breakpoint_stops_in_memory(tmp_path, write):
    body = "print('hello from', self.index)\n        if self.index == 1 == heard.iteration: breakpoint()"
    flags = ["--scheme", write(in_update(body)), "--backend=memory", "--workers=1", *TINY]
    done = airbed("run", *flags, cwd=tmp_path, input="p 'M is %d' % self.M\ncontinue\n")
    assert "hello from 0" in done.stdout + done.stderr
    assert "M is 4" in done.stdout


def test_an_empty_array_on_the_backhaul_is_named(write):
    body = "return {'bs-1': self.W[:, :0]} if self.index == 0 else {}"
    scheme = write(
        method("BS", "backhaul(self, phase, heard)", body), "iteration=(DL, UL1, backhaul('b', 'bs'))"
    )
    with pytest.raises(RunFailed, match=r"sends to bs-1 is empty: \(1, 0, 3\)"):
        simulate(scheme=scheme)


@pytest.mark.system
def test_a_node_that_dies_as_it_restarts_is_named_and_does_not_keep_the_others_away(tmp_path, write):
    body = f"""
        if open('/proc/self/comm').read().strip() == 'airbed bs-0':
            if os.path.exists(mark := {str(tmp_path / "started")!r}):
                os._exit(3)
            open(mark, 'w').close()
        """
    faults = ["restart:bs-0..1@2,after=1"]
    flags = {"scheme": write(body), "backend": "processes", "workers": None}
    with pytest.raises(RunFailed, match="lost bs-0, and no fault planned that"):
        run_into(tmp_path / "run", {"run.wall": False}, faults, **flags)
    lost = events(tmp_path / "run", "lost")
    assert {one["node"] for one in lost} == {"bs-0"}
    assert any("exited with status 3" in one.get("cause", "") for one in lost)
