"""Ten times the faults take at most ten times the steps."""

import random
import sys

import pytest

from airbed.running.batches import Task, run_task
from airlink.timetable import Timetable
from orchestrator.faults import edits
from orchestrator.faults.effects import fault_had_effect
from tests.support import ROOT, command, job, run_into

PATHS = ("orchestrator/faults", "orchestrator/idle", "orchestrator/plan", "channel_server/rounds/link")
OF_FAULTS = tuple(str(ROOT / path) for path in PATHS)


def test_a_timetable_finds_the_ranges_that_hold_an_iteration():
    draw = random.Random(1)
    firsts = [draw.randrange(70) for _ in range(300)]
    ranges = [(first, first + draw.randrange(2 ** draw.randrange(8))) for first in firsts]
    timetable = Timetable(ranges)
    for iteration in range(200):
        due = [place for place, (first, last) in enumerate(ranges) if first <= iteration <= last]
        assert timetable.at(iteration) == due


def steps(template, scheme, count):
    """The lines of the faults' code that a run executes, with an iteration for each fault."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        lines += event == "line"
        return trace if frame.f_code.co_filename.startswith(OF_FAULTS) else None

    faults = [template.format(at=at) for at in range(1, count + 1)]
    before = sys.gettrace()
    sys.settrace(trace)
    try:
        plan = job(faults=faults, scheme=scheme, iterations=count, bs=2, ues=2).plan
        fault_had_effect(plan, run_task(Task(plan, (range(1),))).parts)
        edits.ending_at(plan.faults, count - 1)
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize(
    ("template", "scheme"),
    [("drop:ue-50%@{at},p=0.9", "ota"), ("delay:bs-0@{at},ms=0.1", "mr"), ("partition:bs-1@{at}", "ota")],
)
def test_the_steps_grow_as_the_faults_do(template, scheme):
    assert steps(template, scheme, 80) <= 10.5 * steps(template, scheme, 8)


def test_the_report_lists_some_faults_and_counts_the_rest(tmp_path):
    run_into(tmp_path / "run", faults=[f"drop:bs-0@1,pattern={number}" for number in range(600)])
    command("report", tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "100 more faults are in summary.json." in page
    assert page.count("<td>drop:bs-0@1,pattern=") == 500
    assert page.count("<title>drop:bs-0@1,pattern=") < 600
