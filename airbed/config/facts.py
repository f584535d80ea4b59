"""All that a scenario's resolving needs from outside: its scheme, its files, the machine and a seed.

This is the only step that reads files, starts processes or draws. None of a user's code runs in this process.
"""

import re
import secrets
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

from airbed.config.channel_files import Describer, input_file, other_files
from airbed.config.positions import read_positions
from airbed.config.request import Capabilities
from airbed.config.scenario import Scenario
from airbed.config.scores import ReadScores, read_files
from airbed.config.sizing import Machine
from airbed.display import palette
from airlink.settings import ScoreFile
from airlink.wire.control import Description
from nodes.loading import catalogue, imports, path_modules
from nodes.loading.catalogue import Source
from nodes.loading.declaration import Declaration
from nodes.loading.inspection import declare
from nodes.wall.settings import WallSettings


@dataclass(frozen=True)
class FoundScheme:
    source: Source
    declared: Declaration
    modules: dict[str, str]  # the digests of those that it imports from Python's search path
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Facts:
    scheme: FoundScheme
    positions: dict[str, list[tuple[float, ...]]]  # by their key of [network], where that names a file
    input_file: Description | None  # what the air has found in its file of channels or set-ups
    machine: Machine
    seed: int  # newly drawn, for a scenario that gives none
    score_files: tuple[ScoreFile, ...] = ()


def gather(
    scenario: Scenario,
    backend: Capabilities,
    describe: Describer,
    scheme: FoundScheme | None = None,
    scores: ReadScores | None = None,
) -> Facts:
    """`describe` asks an air about its input file. The `scheme` is looked up, unless the caller has it."""
    scheme = scheme or find_scheme(scenario)
    given = {key: getattr(scenario.network, key) for key in ("bs_positions", "ue_positions")}
    positions = {key: read_positions(Path(path)) for key, path in given.items() if isinstance(path, str)}
    score_files = read_files(scenario.score, scores)
    found = describe(file) if (file := input_file(scenario)) else None
    return Facts(scheme, positions, found, Machine.here(backend), secrets.randbits(128), score_files)


def find_scheme(scenario: Scenario) -> FoundScheme:
    source = catalogue.find(scenario.training.scheme)
    declared = declare(source, scenario.run.join_timeout_s, wall_of(scenario))
    source = source.with_files(declared.files)
    if source.trusted:
        return FoundScheme(source, declared, {})
    taken = {*catalogue.BUILT_IN, *(style.label for style in palette.BUILT_IN.values())}
    if _letters(declared.name) in map(_letters, taken) and not catalogue.is_built_in(source, declared.name):
        declared = replace(declared, name=palette.edited(declared.name), summary="")
    if module := next(imports.shadowed(Path(source.path), source.imported), ""):
        declared = replace(declared, slip=module)
    warnings = imports.left_behind(Path(source.path), source.text, source.imported)
    return FoundScheme(source, declared, path_modules.digests(source), tuple(warnings))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def wall_of(scenario: Scenario, found: Description | None = None) -> WallSettings | None:
    """What `run.wall` asks for. A back end that cannot give what is required refuses that itself."""
    path = scenario.channel.input_file
    hidden = (path, *other_files(found)) if path else ()
    return WallSettings(scenario.run.wall is True, hidden) if scenario.run.wall else None
