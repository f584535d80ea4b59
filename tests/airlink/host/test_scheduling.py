"""How the air and the nodes ask to be scheduled."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from airlink.host.system import wake_without_preempting


@pytest.mark.parametrize(("before", "after"), [("OTHER", "BATCH"), ("IDLE", "IDLE")])
def test_only_the_default_policy_is_replaced_and_new_threads_inherit_it(before, after):
    def policy_of_a_new_thread():
        os.sched_setscheduler(0, getattr(os, f"SCHED_{before}"), os.sched_param(0))
        wake_without_preempting()
        with ThreadPoolExecutor(1) as started:
            return started.submit(os.sched_getscheduler, 0).result(60)

    with ThreadPoolExecutor(1) as thread:  # a policy is a thread's own, so the test's stays
        assert thread.submit(policy_of_a_new_thread).result(120) == getattr(os, f"SCHED_{after}")
