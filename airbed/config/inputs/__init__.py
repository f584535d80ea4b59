"""The air's input file. It holds channels or set-ups, and the scenario takes its sizes from either."""

from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Protocol

from airbed.config import channel_files
from airbed.config.inputs import pilots, setups
from airbed.config.inputs.setups import gain_db
from airbed.config.scenario import Channel, Scenario
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from airlink.settings import PublicSettings
from airlink.wire.control import Description
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration

__all__ = ["check_run", "described_file", "fit", "gain_db", "input_file", "kind_of", "refuse_as_data"]


class Kind(Protocol):
    """The module for one kind of input file."""

    def fit_to_file(self, scenario: Scenario, found: Description) -> None:
        """Fill in the sizes and the drops, and refuse what contradicts the file."""

    def warnings(self, scenario: Scenario, found: Description) -> list[str]:
        """What looks wrong in the file."""

    def overview(self, scenario: Scenario, found: Description) -> str:
        """One line on what was read."""

    def facts(self, scenario: Scenario, found: Description) -> list[tuple[str, str]]:
        """The overview at length, as the rows of a table."""


def kind_of(channel: Channel) -> Kind:
    return channel_files if channel.setups is None else setups


def input_file(scenario: Scenario) -> ChannelFile | None:
    """How the air is to read it. Raises BadInput for keys that do not go with it."""
    channel = scenario.channel
    if channel.setups is not None:
        return setups.setups_file(channel)
    return channel_files.channel_file(channel, scenario.ofdm.subcarriers or 0)


def fit(scenario: Scenario, scheme: Declaration, found: Description) -> None:
    """Fill in the sizes, the drops and the pilots that the file decides."""
    kind_of(scenario.channel).fit_to_file(scenario, found)
    if found.setups and found.setups.pilots:
        pilots.choose(scenario, scheme, found.setups.pilots)


def described_file(scenario: Scenario, found: Description | None) -> ChannelFile | None:
    """The `input_file`, tied to the contents that were described."""
    file = input_file(scenario)
    if not (file and found):
        return None
    arrays = found.setups.arrays if found.setups else ()
    return replace(file, digest=found.digest, stamp=found.stamp, arrays=arrays)


def refuse_as_data(file: ChannelFile, found: Description, source: Source) -> None:
    """Every node is handed the scheme's modules and data files, so none of them may be the air's input."""
    inputs = [Path(path) for path in (file.path, *channel_files.other_files(found))]
    for name, data in source.files:
        if sha256(data).hexdigest() == found.digest or any(_holds(path, data) for path in inputs):
            raise BadInput(
                f"The scheme's file {name!r} has the contents of {file.key}, so every node would be handed "
                f"all {'set-ups' if file.setups else 'channels'}. Take it out of the scheme."
            )


def _holds(path: Path, data: bytes) -> bool:
    """An air on another host has its file there, and only the digest can tell."""
    with suppress(OSError):
        return path.stat().st_size == len(data) and path.read_bytes() == data
    return False


def check_run(scenario: Scenario, setup: PublicSettings, found: Description) -> list[str]:
    """The warnings for a run of the file. Raises BadInput if the run cannot use it."""
    of_run = setups.check_run(scenario, setup, found) if scenario.channel.setups else []
    return [*kind_of(scenario.channel).warnings(scenario, found), *of_run]
