"""The one place that reads users' text files, and TOML on top of it, with hints on the usual slips."""

import os
import re
import select
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from airbed.config import limits
from airlink.errors import BadInput, cannot_read

# No text has these. UTF-16 without a byte-order mark is valid UTF-8, with a NUL beside each letter.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SAVE_AS_UTF8 = (
    'Save it as plain text in UTF-8: in Notepad with "Save as" and the encoding "UTF-8", in Excel as '
    '"CSV UTF-8", or in PowerShell with `Set-Content -Encoding utf8`.'
)

_BACKSLASH_CAUSE = (
    "In double quotes a backslash starts an escape. Write a Windows path with / or in 'single quotes'."
)
# Patterns for a line that TOML rejects, with its comment removed and its strings emptied.
_CAUSES = (
    ("[“”„‘’«»]", 'It has typographic quotes. Use straight ones: ".'),
    ("[−–—]", "It has a typographic dash. Use a plain minus: -."),
    (r"^\s*```", "Remove the code fence that was copied with the text."),
    (r"^\s*(;|//|%)", "A comment starts with #."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point, not a comma, and no thousands separator. A list needs [ ]."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side, as in 0.5."),
    (r"=\s*[-+]?0\d+\s*$", "Write the number without leading zeros."),
    (
        r"=\s*[-+]?[\d.]+\s*(?![eE][-+]?\d)[A-Za-z%]+\s*$",
        "Write the number alone; its unit is in the key's name.",
    ),
    (r";\s*$", "Remove the semicolon."),
    (r"=\s*$", "The value is missing."),
    (r"""=\s*(?!(true|false)\b)[A-Za-z./~\\][^"']*$""", 'Text needs quotes, as in scheme = "ota".'),
    (r"^\s*[\w.-]+\s*:", "Write key = value, with no colon."),
)
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*+"|'[^']*'|#.*""")


def read_bytes(path: Path, most: int) -> bytes:
    """Of a file, a pipe or a device. It stops once it has more than `most`."""
    data = bytearray()
    may_block = path.is_fifo() or path.is_char_device()  # neither is on Windows, which opens run folders too
    no_waiting = os.O_NONBLOCK if may_block else 0
    with open(path, "rb", 0, opener=lambda name, flags: os.open(name, flags | no_waiting)) as file:
        while len(data) <= most:
            if may_block:
                _wait_for_text(path, file.fileno())
            if (piece := file.read(1 << 20)) == b"":
                break
            data += piece or b""
    return bytes(data)


def _wait_for_text(path: Path, file: int) -> None:
    arrivals = select.poll()
    arrivals.register(file, select.POLLIN)
    if not arrivals.poll(limits.LONGEST_SILENCE_S * 1000):
        raise BadInput(
            f"{path} has given no text for {limits.LONGEST_SILENCE_S} s, which is the limit for a pipe. "
            "Save the text in a file, and name that."
        )


def read_text(path: Path, most_bytes: int = limits.WRITTEN.bytes, what: str = "a scenario") -> str:
    """A UTF-8 file's text, with "\\n" line ends and no byte-order mark. Any other file raises BadInput."""
    try:
        if len(data := read_bytes(path, most_bytes)) > most_bytes:
            raise BadInput(
                f"{path} has more than {most_bytes >> 20} MiB, which is the limit for {what}. Check that "
                "it is the right file, and take out what the run does not need."
            )
        text = data.decode("utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = len(error.object[: error.end].splitlines())
        raise BadInput(f"{path}, line {line}: this is not UTF-8 text. {_SAVE_AS_UTF8}") from None
    except IsADirectoryError:
        raise BadInput(f"{path} is a folder. Name a file in it.") from None
    except FileNotFoundError:
        hidden = path.parent / f"{path.name}.txt"
        hint = f" There is a {hidden.name}: remove the .txt that an editor added." if hidden.exists() else ""
        raise BadInput(f"{path} does not exist.{hint}") from None
    except OSError as error:
        raise cannot_read(path, error) from None
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        cause = "this is not UTF-8 text" if "\0" in text else f"remove the control character {control[0]!r}"
        raise BadInput(f"{path}, line {line}: {cause}. {_SAVE_AS_UTF8}")
    if text.startswith("{\\rtf"):
        raise BadInput(f"{path} is rich text. {_SAVE_AS_UTF8}")
    return text


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables. A fault raises BadInput with its line and likely cause."""
    text = read_text(path)
    try:
        tables = parse_toml(text, str(path))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(_explain(path, text.split("\n"), str(error))) from None
    for number, line in enumerate(text.split("\n") if "\\" in text else (), 1):
        # "data\new.npz" is valid TOML, with a line break in it.
        if "\\" in line and _escapes(line) & set("btnfr"):
            raise BadInput(
                f"{path}, line {number}: {line.strip()[:200]}\n"
                f"{_BACKSLASH_CAUSE} For a line break, write \\u000A."
            )
    return tables


def parse_toml(text: str, source: str, most: limits.Sizes = limits.WRITTEN) -> dict[str, Any]:
    """Raises TOMLDecodeError if it is no TOML, and BadInput if it is past a limit."""
    limits.check_toml(text, source, most)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise limits.too_deep(source) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise limits.too_many_digits(source) from None
    limits.check_values(tables, source, most)
    return tables


def _explain(path: Path, lines: list[str], error: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    last = max(number for number, line in enumerate(lines, 1) if line.strip() or number == 1)
    number = int(place[1]) if place and place[1] else last
    line = lines[number - 1]
    reason = error[: place.start()] if place else error
    return f"{path}, line {number}: {line.strip()[:200]}\n{_cause(line[:2000], reason)}"


def _cause(line: str, reason: str) -> str:
    if "overwrite" in reason or "twice" in reason:
        return "This key or section is given twice. Keep one."
    if _escapes(line) or re.search(r'\\"\s*$', line):
        return _BACKSLASH_CAUSE
    bare = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else '""', line)
    for character in bare:
        if not character.isascii() and unicodedata.category(character) in ("Zs", "Cf"):
            return (
                f"It has a {unicodedata.name(character).lower()}, which is hard to see. Type the line again."
            )
    for pattern, cause in _CAUSES:
        if re.search(pattern, bare):
            return cause
    if bare.count('"') % 2 or "'" in bare:
        return "A quote is not closed."
    return f"This is not valid TOML: {reason}."


def _escapes(line: str) -> set[str]:
    """The characters that follow a backslash in double quotes, but for a second backslash."""
    strings = [found for found in _STRING_OR_COMMENT.findall(line) if found.startswith('"')]
    return set(re.findall(r"\\(.)", "".join(strings))) - {"\\"}
