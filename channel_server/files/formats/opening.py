"""Tell a file's format from its first bytes, and open it."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from airlink.errors import BadInput
from channel_server.files.formats.matlab import open_mat
from channel_server.files.formats.netcdf import open_netcdf
from channel_server.files.formats.numpy_files import open_npy, open_npz
from channel_server.files.formats.stored import Contents

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)  # the signature follows an optional user block


@contextmanager
def reading(path: Path, key: str = "channel.file") -> Iterator[None]:
    """Report a failure to read as bad input. The format libraries raise almost anything on a damaged file."""
    try:
        yield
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
    except Exception as error:
        raise BadInput(
            f"{key}: cannot read {path} ({str(error) or type(error).__name__}). "
            "It may be damaged or cut short: copy or save it again."
        ) from error


def open_file(path: Path, cleanup: ExitStack, key: str = "channel.file") -> Contents:
    """List what a file holds. Whatever stays open for later reads is left to `cleanup`."""
    if path.is_dir():
        raise BadInput(f"{key}: {path} is a folder. Name the file in it that holds the arrays.")
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5_SIGNATURE))
    if not head:
        raise BadInput(f"{key}: {path} is empty. Copy or save it again.")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return open_npz(path, cleanup)
    # SciPy and h5py each double the air's size and start-up time, so only their formats import them.
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        from channel_server.files.formats.hdf5 import open_hdf5

        return open_hdf5(path, cleanup, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_netcdf(path)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _is_mat4(head):
        return open_mat(path)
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
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        return "It is in a format of Octave's own: save it with save -v7."
    if head.startswith(b"CDF\x05"):
        return "It is NetCDF's CDF-5 variant: convert it with nccopy -k nc4."
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")):
        return "It is compressed: unpack it first."
    if head.startswith(b"version https://git-lfs"):
        return "It is a Git LFS pointer: fetch the data with git lfs pull."
    if head.startswith(b"\x80"):
        return "It looks like a pickle, which Airbed never loads: save the array with numpy.save."
    return "If it should be, it is damaged; otherwise save it with numpy.save, or MATLAB's save -v7.3."
