"""All that is kept only because a released scheme, recording or Compose file names it.

A recording replays its scheme's text, and users copy built-in schemes. So whatever a released built-in scheme
imports or calls must stay, and so must each `python -m` name. Those that have moved are mapped here.

These are still where the releases had them, and must be mapped here if they move:

- for schemes: `nodes.schemes.*`, `airlink.arrays`, and `product` and `row_energy` in `nodes.maths`;
- for Compose files: `nodes`, `orchestrator.docker.entry` and `airbed.cli.services`.
"""

import sys
from dis import opname
from functools import cached_property
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import find_spec, spec_from_file_location
from types import FrameType, ModuleType
from typing import Any

# The SHA-256 of each built-in scheme's text, in each release.
SCHEME_DIGESTS = {
    # 0.1.0
    "bbca39bc6466ecdd09f087573218059981c2b6f6c0ec69ffa07ac176017df143": "backhaul",
    "886ae7d77af502360fa6adddb4866b12dc9fc023e615fcecf8a4ff845910854e": "centralized",
    "080ac56f56f7a4efb10d04894e6e05da619d199eb91cb25474ef131c28e8f620": "centralized-iterative",
    "3622c52048757ac26a7412f8c2ed8c5a524771130c20e41346218d2fb4ce2595": "local-mmse",
    "b4e5babe30a9510429cf326b5f30487c5dc5c42b9f0f3903960f135675f5d705": "ota",
    "b5707d34de4705392d48a98d5eb52790be9ab56a1df428796d6da04409f019d8": "ota-residual",
    # 0.2.0
    "3552b54ffc2f987a47f739ac5fcc99dfe2aef88b542768a673c314e441765d8d": "backhaul",
    "98039c57b3e354fa3c9c5f68b5947667110c9fd134eb01aecede2dba152ce561": "centralized",
    "81f472a2a3e51ffe70f09a2d796273155d142ec9d0c9e5a93316fd1243f7cf91": "centralized-iterative",
    "d3054dafb9633fac587944448462dfffd677be1ec1ff7718d41c5fc7e7925c94": "local-mmse",
    "025c1ef412e9c9de7a10764e331756b1fdc930a3d0e6b8bf0c307a24a546cf89": "lp-mmse",
    "8fe2c6210bc791129383b971abd655d7d7e1d1411c0f3c9a26359980cecbdf14": "mr",
    "d5313635c2b3d736c719a848b5bfd59cddd4b261c466287008f1cdfe189602e1": "ota",
    "0e2a4b3cc0ee187e3c9e4ee7a1d0f7f1b9cbe58487866998e41215ec639416ed": "ota-residual",
    "2ed466f767ecceb91adeab5d3ab8a53340547fa6935726f0affea1dc121c1fee": "wmmse",
}

# A released module's name, and today's.
MODULES = {
    "nodes.clusters": "nodes.schemes.parts.clusters",
    "nodes.cover_codes": "nodes.schemes.parts.cover_codes",
    "nodes.declaration": "nodes.loading.inspection",
    "nodes.replay_parent": "nodes.replays.spawner",
    "nodes.spawner": "nodes.runtime.spawner",
    "orchestrator.engine": "orchestrator.docker",  # with its entry, janitor and probe
}
# Within those modules, likewise.
_CLASSES = {"nodes.cover_codes": {"CoveredStation": "CoverCodedBS", "CoveredEquipment": "CoverCodedUE"}}


# A released scheme may be a copy of a built-in one with options of its own, and so lack these.
LATER_OPTIONS = ("lsfd",)


def asks_if_set(reader: FrameType, uplink: bool) -> bool:
    """Whether the code that reads `V` or `x` may be asking if it has made an attribute of that name yet.

    A released scheme could, by hasattr, getattr or `try`, and must still be told no.
    """
    code = reader.f_code
    by_a_call = not opname[code.co_code[reader.f_lasti]].startswith("LOAD_")
    return by_a_call or (bool(code.co_exceptiontable) and not uplink)


class ReleasedAttributes:
    """What `ota-residual` of release 0.2.0 reads from its base class."""

    @cached_property
    def _by_fft(self: Any) -> Any:
        return self._given_pilots.by_fft

    @cached_property
    def _PH(self: Any) -> Any:
        return self._active_pilots.PH


class _Alias(SourceFileLoader):
    """An import gets the very objects of today's module, and `python -m` runs its file."""

    def exec_module(self, module: ModuleType) -> None:
        today = vars(import_module(MODULES[self.name]))
        vars(module).update({name: value for name, value in today.items() if not name.startswith("__")})
        vars(module).update({old: today[new] for old, new in _CLASSES.get(self.name, {}).items()})


class _Finder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        today = find_spec(MODULES[name]) if name in MODULES else None
        if today is None or today.origin is None:
            return None
        return spec_from_file_location(name, today.origin, loader=_Alias(name, today.origin))


def keep_module_names() -> None:
    """Have the names in MODULES import and run, though no file has them."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)  # first, for an upgrade may leave a released folder's bytecode
