"""A scheme's modules and data files: where they are, and how large they may be."""

import os
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from airlink.errors import BadInput

MOST_BYTES = 64 << 20  # of all files together
_MOST_FILES = 1000


def folder_of_copy(scheme: Path) -> Path:
    """Airbed's copies of x.py keep its files in x.files/, where no name can clash with another file."""
    return scheme.with_suffix(".files")


def folder_of(scheme: Path) -> Path:
    """Where its files are."""
    copies = folder_of_copy(scheme)
    return copies if os.access(copies, os.F_OK) and copies.is_dir() else scheme.parent


def read(scheme: Path, names: Iterable[str], files: dict[str, bytes]) -> None:
    """Add those that `files` lacks. The limit is on all of them."""
    folder = folder_of(scheme).resolve()
    room = MOST_BYTES - sum(map(len, files.values()))
    for name in [name for name in dict.fromkeys(names) if name not in files]:
        what = f"The {'module' if name.endswith('.py') else 'data file'} {name!r} of {scheme}"
        relative = PurePosixPath(name)
        plain = name.isprintable() and not relative.is_absolute() and ".." not in relative.parts
        try:
            if not (plain and (folder / name).resolve().is_relative_to(folder)):
                raise BadInput(f"{what} is outside the scheme's folder. Put it there, and not a link to it.")
            if not (folder / name).is_file():
                raise BadInput(f"{what} is missing: {folder / name} is no file.")
            with (folder / name).open("rb") as file:
                files[name] = file.read(room + 1)
        except (OSError, RuntimeError) as error:
            raise BadInput(f"{what} cannot be read: {error}.") from None
        room -= len(files[name])
        if room < 0 or len(files) > _MOST_FILES:
            raise BadInput(
                f"{what} takes the scheme's files over their limit: "
                f"{MOST_BYTES >> 20} MiB in {_MOST_FILES} files."
            )
