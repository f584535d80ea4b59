"""How large and how deep a scenario and a table of positions may be. docs/scenarios.md lists the limits.

`tomllib` takes quadratic time and memory on a key of many parts, and a kilobyte for each table. So
`check_toml` measures a text before it is parsed, by counting marks outside its strings and comments.
`check_values` measures values, whether they come from a text, from flags or from Python.
"""

import re
import sys
from collections.abc import Sized
from itertools import islice
from typing import NamedTuple

from airlink.errors import BadInput


class Sizes(NamedTuple):
    bytes: int
    keys: int  # each part of a dotted key or of a table's header is one
    values: int  # lists and tables among them


WRITTEN = Sizes(16 << 20, 500_000, 1_000_000)
# A run stores its positions and its defaults too, with each value on a line of its own and each table under
# its whole key. These hold that for any scenario within `WRITTEN`. Earlier releases had no limits.
STORED = Sizes(256 << 20, 2_000_000, 16_000_000)
DEEPEST = 32
MOST_DIGITS = sys.float_info.max_10_exp  # of a whole number
LONGEST_NUMBER = 5000  # characters of any run of digits
LONGEST_LIST = 100_000  # but for a scheme's options
LONGEST_SILENCE_S = 10  # of a pipe
MOST_TABLE_BYTES = 8 << 20
MOST_TABLE_LINES = 50_000
LONGEST_TABLE_LINE = 20_000  # a spreadsheet may save 16,384 empty columns

# Each may be left open, so that no search starts again inside it.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)
_PART = r"[ \t]*+[\w-]++[ \t]*+"
_LONG_KEY = re.compile(rf"\.(?:{_PART}\.){{{DEEPEST - 1}}}")
_LONG_NUMBER = re.compile(rf"[=,\[.+-]\s*+\d\w{{{LONGEST_NUMBER}}}(?!\w*+[ \t]*+=)")
_KEY = re.compile(
    rf"=|\.(?={_PART}[.=]|(?!\d){_PART}\])"  # a key's end, and each dot in it
    r"|^[ \t]*+\[(?=[^,\n\]]*+\][^,\n]*+$)",  # a table's header
    re.MULTILINE,
)


def too_deep(source: str) -> BadInput:
    return BadInput(
        f"{source} is nested too deeply: the limit is {DEEPEST} levels of lists, tables and parts of a key. "
        "Make it flatter."
    )


def too_many_digits(source: str) -> BadInput:
    return BadInput(
        f"{source} has a number with too many digits: over {MOST_DIGITS} is too large. Shorten it."
    )


def too_many(source: str, most: int, what: str) -> BadInput:
    return BadInput(
        f"{source} has more than {most:,} {what}, which is the limit. Keep bulk data in a file of its own, "
        "such as channel.file or a scheme's data file."
    )


def check_toml(text: str, source: str, most: Sizes) -> None:
    """Raises BadInput for a text that is past a limit, and would be costly to parse."""
    bare = _STRING_OR_COMMENT.sub("_", text)
    if _LONG_KEY.search(bare):
        raise too_deep(source)
    if _LONG_NUMBER.search(bare):
        raise too_many_digits(source)
    if next(islice(_KEY.finditer(bare), most.keys, None), None):
        raise too_many(source, most.keys, "keys")
    if max(bare.count(","), bare.count("{") + bare.count("[")) > most.values:
        raise too_many(source, most.values, "values")


def check_values(tables: dict[str, object], source: str = "", most: Sizes = WRITTEN) -> None:
    """Raises BadInput if they are past a limit. A table counts with its whole key, as it would be stored."""
    characters = keys = values = 0
    # Each with its depth, its whole key's length, and its key of the scenario, for a message.
    waiting: list[tuple[object, int, int, str]] = [(tables, 0, 0, "")]
    while waiting:
        value, depth, length, key = waiting.pop()
        if depth > DEEPEST:
            raise too_deep(source or key)
        if isinstance(value, dict):
            values += len(value)
            keys += len(value) + max(depth - 2, 0)
            characters += length + sum(len(str(name)) for name in value)
            for name, entry in islice(value.items(), most.keys):
                inner = f"{key}.{name!s:.80}".lstrip(".") if depth < 3 else key
                waiting.append((entry, depth + 1, length + len(str(name)), inner))
        elif isinstance(value, list | tuple):
            values += len(value)
            waiting += [(entry, depth + 1, length, key) for entry in value[: most.values]]
        elif isinstance(value, str):
            characters += len(value)
        elif isinstance(value, int) and abs(value) > sys.float_info.max:
            raise too_many_digits(source or key)
        if keys > most.keys:
            raise too_many(source or "The scenario", most.keys, "keys")
        if values > most.values:
            raise too_many(source or "The scenario", most.values, "values")
        if characters > most.bytes:
            raise too_many(source or "The scenario", most.bytes, "characters")


def check_list(entries: Sized, key: str) -> None:
    if len(entries) > LONGEST_LIST:
        raise BadInput(f"{key} has {len(entries):,} entries, and the limit is {LONGEST_LIST:,}. Give fewer.")
