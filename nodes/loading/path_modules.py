"""A user's modules that a scheme imports by Python's search path, as from PYTHONPATH or an editable install.

They do not travel with the scheme. So a run notes their digests, and whoever loads the scheme compares its
own copies with those. What a package manager has installed is a library, and is left out.
"""

import hashlib
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from nodes.loading import imports
from nodes.loading.catalogue import Source


def digests(source: Source) -> dict[str, str]:
    """The SHA-256 of each, by its path from the search path. None of their code is run."""
    own = {_top(name) for name, _ in source.code.files}
    names = [name for name in source.imported if name.partition(".")[0] not in own]
    found = imports.follow(names, _read, cache(_is_the_users))
    return {name: hashlib.sha256(data).hexdigest() for name, data in sorted(found.items())}


def difference(noted: Mapping[str, str]) -> str:
    """A sentence, if this machine would import another text than was noted."""
    for name, digest in noted.items():
        data = _read(name)
        if data is None or hashlib.sha256(data).hexdigest() != digest:
            what = "is missing" if data is None else "is not the one that the run began with"
            return (
                f"The module {name} on {platform.node()} {what}. Put the same file on the search path there, "
                "or put it beside the scheme, with which it then travels."
            )
    return ""


def _top(file: str) -> str:
    return file.partition("/")[0].removesuffix(".py")


def _places(top: str) -> list[Path]:
    """The folders of a package, or the file of a module."""
    with suppress(ImportError, ValueError):
        if spec := find_spec(top):
            return [*map(Path, spec.submodule_search_locations or filter(None, [spec.origin]))]
    return []


def _is_the_users(top: str) -> bool:
    def installed(place: Path) -> bool:
        return bool({"site-packages", "dist-packages"} & {*place.parts}) or any(
            place.parent.glob("*.dist-info")
        )

    return not all(map(installed, _places(top)))


def _read(file: str) -> bytes | None:
    inner = file.partition("/")[2]
    for path in (place / inner for place in _places(_top(file))):
        with suppress(OSError):
            if path.suffix == ".py":
                return path.read_bytes()
    return None
