"""Tell a file's format from its first bytes, and open it."""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from airlink.errors import BadInput
from channel_server.files.formats.limits import TooLarge
from channel_server.files.formats.mat5 import open_mat5
from channel_server.files.formats.matlab import open_mat4
from channel_server.files.formats.netcdf import open_netcdf
from channel_server.files.formats.numpy_files import open_npy, open_npz
from channel_server.files.formats.stored import Contents
from channel_server.files.formats.writers import hdf5_superblock

_HEAD_BYTES = 1024


@contextmanager
def reading(path: Path, key: str = "channel.file") -> Iterator[None]:
    """Report a failure to read as bad input. The format libraries raise almost anything on a damaged file."""
    try:
        yield
    except TooLarge as problem:
        raise BadInput(f"{key} {path}: {problem}") from None
    except BadInput:
        raise
    except FileNotFoundError:
        raise BadInput(f"{key}: {path} does not exist.") from None
    except PermissionError:
        raise BadInput(f"{key}: you have no permission to read {path}.") from None
    except BlockingIOError:
        raise BadInput(f"{key}: {path} is locked. Close it in the program that writes it.") from None
    except MemoryError:
        raise BadInput(
            f"{key}: {path} does not fit in memory. Save it as .npy, HDF5 or MATLAB v7.3, "
            "which are read a batch at a time."
        ) from None
    except RecursionError:
        raise BadInput(
            f"{key}: the cells or groups in {path} are nested too deeply, or lead in a circle. "
            "Save the arrays at the top of the file."
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise BadInput(f"{key}: the system cannot read {path}: {os.strerror(error.errno)}.") from None
        raise BadInput(
            f"{key}: cannot read {path} ({str(error) or type(error).__name__}). "
            "It may be damaged or cut short: copy or save it again."
        ) from error


def open_file(path: Path, cleanup: ExitStack, key: str = "channel.file") -> Contents:
    """List what a file holds. Whatever stays open for later reads is left to `cleanup`."""
    if path.is_dir():
        raise BadInput(f"{key}: {path} is a folder. Name the file in it that holds the arrays.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise BadInput(f"{key}: {path} is empty. Copy or save it again.")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return open_npz(path, cleanup)
    # SciPy and h5py each double the air's size and start-up time, so only their formats import them.
    if hdf5_superblock(path):
        from channel_server.files.formats.hdf5 import open_hdf5

        return open_hdf5(path, cleanup, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_netcdf(path)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return open_mat5(path, cleanup)
    if _is_mat4(head):
        return open_mat4(path, key)
    raise BadInput(f"{key}: {path} is not a .npy, .npz, MATLAB, HDF5 or NetCDF file. {_remedy(head)}")


def _is_mat4(head: bytes) -> bool:
    """MATLAB v4 has no signature. It begins with its first array's type, size and name."""
    for byte_order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack_from(f"{byte_order}5I", head.ljust(20))
        name = head[20 : 20 + length]
        if 0 <= kind - machine <= 52 and is_complex <= 1 and name[:1].isalpha() and name.endswith(b"\0"):
            return True
    return False


def _remedy(head: bytes) -> str:
    if head.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-")):
        return "It is in a format of Octave's own: save it with save -v7."
    if head.startswith(b"CDF\x05"):
        return "It is NetCDF's CDF-5 variant: convert it with nccopy -k nc4."
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")):
        return "It is compressed: unpack it first. In Octave, use save -v7 without -zip."
    if head.startswith(b"version https://git-lfs"):
        return "It is a Git LFS pointer: fetch the data with git lfs pull."
    if head.startswith(b"\x80"):
        return "It looks like a pickle, which Airbed never loads: save the array with numpy.save."
    return "If it should be, it is damaged; otherwise save it with numpy.save, or MATLAB's save -v7.3."
