"""The audit of a recorded run. docs/isolation.md says what each check proves."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from airbed.audit.backhaul import BackhaulCheck
from airbed.audit.containers import check_containers
from airbed.audit.inbox import InboxCheck
from airbed.audit.integrity import IntegrityCheck
from airbed.audit.reader import RecordingReader
from airbed.audit.replay import ReplayCheck
from airbed.audit.schedule import ScheduleCheck
from airbed.audit.verdict import Verdict
from airbed.results.reading import read_run
from airlink.errors import AirbedError, BadInput
from airlink.files import cannot_write
from airlink.recording import Damaged
from orchestrator.launchers.forks import Forks
from orchestrator.schedule import Scaling

_GUESSABLE = 2**64


def audit_run(folder: Path) -> Verdict:
    """Check a run's recording, and write audit.json beside it."""
    scenario, summary, results = read_run(folder)
    if "recording" not in summary:
        raise BadInput(f"{folder} has not ended. Complete the run with `airbed run --resume`.")
    if not summary["recording"]:
        raise BadInput(f"{folder} has no recording. Run it again with --record.")
    integrity, schedule, backhaul = IntegrityCheck(results), ScheduleCheck(), BackhaulCheck()
    inbox = InboxCheck(Scaling(summary["beta"], summary["beta_percentile"]))
    nodes: list[str] = []
    with Forks() as forks, tempfile.TemporaryDirectory(prefix="airbed-audit-") as scratch:
        replay = ReplayCheck(forks, Path(scratch))
        for seal in summary["recording"]:
            path = folder / "recording" / Path(seal["file"]).name
            if not path.is_file():
                integrity.found.add(
                    f"{path.name} is missing. If the air ran on another host, copy it from there"
                )
                continue
            reader = None
            try:
                integrity.weigh(path, seal)
                with path.open("rb") as file, ExitStack() as stack:
                    reader = RecordingReader(file)
                    replay.begin(reader, stack)
                    for frame in reader:
                        for check in (integrity, schedule, inbox, replay, backhaul):
                            check.see(reader, frame)
            except AirbedError:
                raise
            except OSError as error:
                raise cannot_write(Path(scratch), error) from None
            except (
                ValueError,
                LookupError,
            ) as error:  # also what follows from fields that contradict each other
                why = error if isinstance(error, Damaged) else "its messages do not fit together"
                integrity.found.add(
                    f"{path.name} cannot be read to its end: {why}", None, reader.slot if reader else None
                )
                continue
            nodes = reader.setup.nodes
            if declared := replay.run(reader):
                schedule.compare(declared)
    recording = integrity.result()
    checks = [check.result(not recording.violations) for check in (schedule, inbox, replay, backhaul)]
    verdict = Verdict(
        (recording, *checks, check_containers(folder, nodes)), _notes(scenario.run.seed or 0, summary)
    )
    verdict.save(folder)
    return verdict


def _notes(seed: int, summary: dict[str, Any]) -> tuple[str, ...]:
    notes = []
    if seed < _GUESSABLE:
        notes.append(
            f"A scheme could guess the seed {seed}, and so the channels. Leave out --seed for evidence."
        )
    if summary["drops_finished"] < summary["drops"]:
        notes.append(f"Only {summary['drops_finished']} of the run's {summary['drops']} drops have finished.")
    return tuple(notes)
