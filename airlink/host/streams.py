"""Printing to a terminal whose encoding, such as Latin-1 or ASCII, lacks some of the letters."""

import codecs
import io
import re
import sys
import unicodedata
from typing import IO

_HANDLER = "airbed.stand_ins"
_SIGNS = {
    "±": "+/-",
    "×": "x",
    "·": "*",
    "÷": "/",
    "√": "sqrt",
    "∞": "inf",
    "°": " deg",
    "µ": "u",
    "ß": "ss",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "←": "<-",
    "→": "->",
    "‖": "||",
    "⁄": "/",
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”„«»", '"'),
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")
_SUPERSCRIPTS = re.compile(r"[⁺⁻]?[⁰¹²³⁴-⁹]+|[ᴴᵀ⁺]")


def use_stand_ins(encoding: str | None = None) -> None:
    """Have standard output and error spell out what they cannot encode. `encoding` replaces their own."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors=_HANDLER)


def as_shown(text: str, stream: IO[str] | None) -> str:
    """The text with a stand-in for each letter that the stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = _SUPERSCRIPTS.sub(r"^\g<0>", error.object[error.start : error.end])
    return "".join(map(_stand_in, lacking)), error.end


def _stand_in(letter: str) -> str:
    """In ASCII: a sign's usual spelling, a Greek letter's name, the bare letter, or else its code."""
    if letter in _SIGNS:
        return _SIGNS[letter]
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return name.lower() if greek[1] == "SMALL" else name.capitalize()
    if (parts := unicodedata.normalize("NFKD", letter)) != letter:
        return "".join(_stand_in(part) for part in parts if not unicodedata.combining(part))
    return letter.encode("ascii", "backslashreplace").decode()


codecs.register_error(_HANDLER, _spell_out)
