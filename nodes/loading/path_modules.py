"""A user's modules that a scheme imports by Python's search path, as from PYTHONPATH or an editable install.

They do not travel with the scheme. So a run notes their digests, and whoever loads the scheme compares its
own copies with those. What a package manager has installed is a library, and is left out.
"""

import hashlib
import os
import platform
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from zipimport import zipimporter

from nodes.loading import imports
from nodes.loading.catalogue import Source


def digests(source: Source) -> dict[str, str]:
    """The SHA-256 of each, by its path from the search path. None of their code is run."""
    own = {_top(name) for name, _ in source.code.files}
    names = [name for name in source.imported if name.partition(".")[0] not in own]
    is_the_users = cache(lambda top: not all(map(_is_installed, _places(_spec(top)))))
    found = imports.follow(names, _read, is_the_users)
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


def _spec(top: str) -> ModuleSpec | None:
    with suppress(ImportError, ValueError):
        return find_spec(top)
    return None


def _places(spec: ModuleSpec | None) -> list[Path]:
    """The folders of a package, or the file of a module."""
    return [*map(Path, spec.submodule_search_locations or filter(None, [spec.origin]))] if spec else []


def _is_installed(place: Path) -> bool:
    """Whether it lies in Python's own folders, or a package's record lists it, as after `pip --target`."""
    if {"site-packages", "dist-packages"} & {*place.parts}:
        return True
    listed = re.compile(b"(?m)^" + re.escape(os.fsencode(place.name)) + b"[/,]")
    with suppress(OSError):
        return any(listed.search(record.read_bytes()) for record in place.parent.glob("*.dist-info/RECORD"))
    return False


def _read(file: str) -> bytes | None:
    spec = _spec(_top(file))
    inner = file.partition("/")[2]
    for path in (place / inner for place in _places(spec) if (place / inner).suffix == ".py"):
        with suppress(OSError):
            if spec and isinstance(spec.loader, zipimporter):
                return spec.loader.get_data(str(path))
            return path.read_bytes()
    return None
