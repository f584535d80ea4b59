"""The scheme of a recording of format 1, made to load on today's `nodes`.

That format kept only the top file of a built-in scheme, and a user's scheme could import any of them from
`nodes.schemes`. So released_schemes.zip holds that folder, letter for letter, as each release had it. Those
modules are added to the scheme's own, and what they and the scheme call by an old name is renamed.
"""

import re
from functools import cache
from importlib.resources import files
from typing import Any
from zipfile import ZipFile

from nodes.loading.catalogue import Source, load

_PACKAGE = "airbed_released_schemes"
_LAST_RELEASE = "0.3.0"  # its helper modules also serve the texts of the releases before it
_IS_FFT = r'type(self._active_pilots).__name__ == "FftPilots"'
_RENAMES = {
    r"\bnodes\.(clusters|cover_codes)\b": r"nodes.schemes.parts.\1",
    r"\bnodes\.schemes\b": _PACKAGE,
    r"\bReusedPilots\b": "OverlappingPilots",
    r"\bCoveredStation\b": "CoverCodedBS",
    r"\bCoveredEquipment\b": "CoverCodedUE",
    r"nodes\.interface\.masking import except_in": "nodes.scheme import skipping_drops as except_in",
    r"if self\.(_by_fft|_active_pilots\.by_fft) else": f"if {_IS_FFT} else",
    r"conj\(\)\) @ self\._PH": "conj()) @ self._active_pilots.PH",
    # V and x counted as missing until the scheme had set them.
    r"""hasattr\(\s*self,\s*(["'][Vx]["'])\s*\)""": r"(\1 in vars(self))",
    r"""getattr\(\s*self,\s*(["'][Vx]["'])\s*,""": r"vars(self).get(\1,",
    # State that is kept apart by drop must now exist before the first update.
    r'_state_by_drop = \("W", "_residual_pace._move"\)': (
        "def __init__(self, *given): super().__init__(*given); self._residual_pace"
    ),
    # Cover codes were classes of pilots.
    r"return CoverCodedPilots\(.*": (
        "return super()._given_pilots\n"
        "    def pilot_cover_code(self, i): return self.turns(i) if self.setup.reuse else None"
    ),
    r"return TurnedPilots\(.*": (
        "return super()._given_pilots\n    def pilot_cover_code(self, i): return turns(self.setup, i)"
    ),
}


def loadable(recorded: Source, release: str) -> Source:
    """It is trusted if its text is that of one of the release's built-in schemes."""
    modules = _modules_of(_LAST_RELEASE) | _modules_of(release)
    is_built_in = recorded.text.encode() in _modules_of(release).values() and not recorded.files
    code = {f"{_PACKAGE}/{name}": data for name, data in modules.items()} | dict(recorded.code.files)
    all_files = dict(recorded.files) | {name: _renamed(data) for name, data in code.items()}
    text = _renamed(recorded.text.encode()).decode()
    return Source(recorded.path, text, tuple(all_files.items()), trusted=is_built_in)


def last_options(name: str) -> dict[str, Any]:
    """The defaults of a built-in scheme's options, in the last release of this format."""
    text = _modules_of(_LAST_RELEASE).get(f"{name.replace('-', '_')}.py")
    return dict(load(loadable(Source(name, text.decode()), _LAST_RELEASE)).options) if text else {}


def _renamed(code: bytes) -> bytes:
    for old, new in _RENAMES.items():
        code = re.sub(old.encode(), new.encode(), code)
    return code


@cache
def _modules_of(release: str) -> dict[str, bytes]:
    with files(__package__).joinpath("released_schemes.zip").open("rb") as file, ZipFile(file) as archive:
        own = (name for name in archive.namelist() if name.startswith(f"{release}/"))
        return {name.partition("/")[2]: archive.read(name) for name in own}
