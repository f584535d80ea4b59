"""The one place that decodes users' text files, and TOML on top of it."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from airlink.errors import BadInput, cannot_read

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook, a Word document or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or a Word document",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF",
    b"\x93NUMPY": "a NumPy array",
}

_BACKSLASH_CAUSE = (
    "In double quotes a backslash starts an escape. Write a Windows path with / or in 'single quotes'."
)
# Patterns for a line that TOML rejects, with its comment removed and its strings emptied.
_CAUSES = (
    ("[“”„‘’«»]", 'It has typographic quotes. Use straight ones: ".'),
    ("[−–—]", "It has a typographic dash. Use a plain minus: -."),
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
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")


def read_text(path: Path) -> str:
    """A file's text, with "\\n" line ends and no byte-order mark.

    A file that is not Unicode is read as Windows-1252. Its ASCII is right in any code page, but its other
    letters may not be, so a caller must not let a result depend on them.
    """
    return _decode(path)[0]


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables. A fault raises BadInput with its line and likely cause."""
    text, is_unicode = _decode(path)
    lines = text.split("\n")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BadInput(_explain(path, lines, str(error))) from None
    except RecursionError:
        raise BadInput(f"{path} has lists or tables that are nested too deeply.") from None
    except ValueError:
        raise BadInput(f"{path} has a number with too many digits.") from None
    for number, line in enumerate(lines, 1):
        # "data\new.npz" is valid TOML, with a line break in it.
        if any(re.search(r"\\[btnfr]", string.replace("\\\\", "")) for string in _basic_strings(line)):
            raise BadInput(
                f"{path}, line {number}: {line.strip()}\n{_BACKSLASH_CAUSE} For a line break, write \\u000A."
            )
    if not is_unicode:
        _refuse_guessed_letters(path, lines, tables)
    return tables


def _decode(path: Path) -> tuple[str, bool]:
    """The text, and whether the file was in a Unicode encoding."""
    data = _read_bytes(path)
    for signature, what in _NOT_TEXT.items():
        if data.startswith(signature):
            raise BadInput(f"{path} is {what}, not plain text. Save it as plain text (CSV for a table).")
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
        is_unicode = True
    except UnicodeDecodeError:
        if wide:
            raise BadInput(
                f"{path} is binary, or {wide.upper()} text that is damaged. Save it as UTF-8."
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        is_unicode = False
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "")).removesuffix("\x1a")  # DOS's end of file
    if _CONTROL.search(text):
        raise BadInput(f"{path} is a binary file, not text. Check the path, or save it as UTF-8 text.")
    return text, is_unicode


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise BadInput(f"{path} is a folder. Name a file in it.")
        return path.read_bytes()
    except FileNotFoundError:
        hidden = path.parent / f"{path.name}.txt"
        hint = f" There is a {hidden.name}: remove the .txt that an editor added." if hidden.exists() else ""
        raise BadInput(f"{path} does not exist.{hint}") from None
    except OSError as error:
        raise cannot_read(path, error) from None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from its mark or else from the zero bytes that it gives each ASCII character."""
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" not in data:
        return None
    for encoding in _WIDE_ENCODINGS:
        text = data[:4096].decode(encoding, errors="replace")
        if sum("\t" <= character <= "~" for character in text) > len(text) / 4:
            return encoding
    return None


def _explain(path: Path, lines: list[str], error: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    last = max(number for number, line in enumerate(lines, 1) if line.strip() or number == 1)
    number = int(place[1]) if place and place[1] else last
    line = lines[number - 1]
    reason = error[: place.start()] if place else error
    return f"{path}, line {number}: {line.strip()[:200]}\n{_cause(line, reason)}"


def _cause(line: str, reason: str) -> str:
    if "overwrite" in reason or "twice" in reason:
        return "This key or section is given twice. Keep one."
    if any("\\" in string.replace("\\\\", "") for string in _basic_strings(line)) or re.search(
        r'\\"\s*$', line
    ):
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


def _basic_strings(line: str) -> list[str]:
    return [found for found in _STRING_OR_COMMENT.findall(line) if found.startswith('"')]


def _refuse_guessed_letters(path: Path, lines: list[str], tables: dict[str, Any]) -> None:
    """Refuse values that depend on the code page, unless they name a file and so prove the reading right."""
    for value in _strings(tables):
        if value.isascii() or _exists(path.parent / value):
            continue
        letter = next(character for character in value if not character.isascii())
        for number, line in enumerate(lines, 1):
            if any(letter in found and found[0] != "#" for found in _STRING_OR_COMMENT.findall(line)):
                raise BadInput(
                    f'{path}, line {number}: the file is in an unknown code page, so "{value}" may be '
                    "misread. Save it as UTF-8."
                )


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)
