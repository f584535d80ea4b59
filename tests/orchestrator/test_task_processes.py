import os
import signal
import time

import psutil
import pytest

from airlink.errors import RunFailed
from orchestrator.task_processes import Died, LocalPool, TaskProcess
from tests.support import still_running


def test_forks_share_the_tasks_and_end_with_their_pool():
    with LocalPool(2) as pool:
        pids = dict(pool.run(lambda task: os.getpid(), range(5)))
        forks = [psutil.Process(pid) for pid in set(pids.values())]
    assert sorted(pids) == [0, 1, 2, 3, 4]
    assert len(forks) == 2
    assert not still_running(forks)


def test_a_fork_that_is_killed_fails_the_run_while_another_is_busy():
    def work(task):
        return time.sleep(200) if task else os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(Died, match=r"SIGKILL.*smaller --batch"), LocalPool(2) as pool:
        list(pool.run(work, range(2)))


def test_a_process_that_falls_silent_is_given_up():
    fork = TaskProcess(lambda: os.kill(os.getpid(), signal.SIGSTOP))
    with pytest.raises(RunFailed, match="is stuck"):
        fork.call(patience_s=0.1)
    assert fork.end() == -signal.SIGKILL


def test_a_pool_gives_up_a_process_that_falls_silent():
    with pytest.raises(RunFailed, match="is stuck"), LocalPool(1, patience_s=0.1) as pool:
        list(pool.run(lambda task: os.kill(os.getpid(), signal.SIGSTOP), [0]))
