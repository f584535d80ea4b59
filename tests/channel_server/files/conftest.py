"""Writers for each channel file format."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat


def _as_matlab_keeps(value):
    """The same data without the trailing axes of length 1 that MATLAB drops."""
    if isinstance(value, dict):
        return {name: _as_matlab_keeps(item) for name, item in value.items()}
    if isinstance(value, str):
        return value
    if value.dtype == object:
        return np.frompyfunc(_as_matlab_keeps, 1, 1)(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return np.atleast_2d(value)


def _records(value):
    if not np.iscomplexobj(value):
        return value
    records = np.empty(value.shape, [("real", "f8"), ("imag", "f8")])
    records["real"] = value.real
    records["imag"] = value.imag
    return records


def _put_matlab(group, name, value):
    if isinstance(value, dict):
        node = group.create_group(name)
        kind = "struct"
        for field, item in value.items():
            _put_matlab(node, field, item)
    elif isinstance(value, str):
        node = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
        kind = "char"
    elif value.dtype == object:
        node = group.create_dataset(name, value.T.shape, h5py.ref_dtype)
        kind = "cell"
        store = group.file.require_group("#refs#")
        for place in np.ndindex(value.shape):
            node[place[::-1]] = _put_matlab(store, str(len(store)), value[place]).ref
    elif not value.size:
        node = group.create_dataset(name, data=np.array(value.shape, "u8"))
        node.attrs["MATLAB_empty"] = np.uint8(1)
        kind = "double"
    else:
        node = group.create_dataset(name, data=_records(value.T), compression="gzip")
        kind = "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in _as_matlab_keeps(arrays).items():
            _put_matlab(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")


def _hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


_WRITERS = {
    "npy": lambda path, arrays: np.save(path, *arrays.values()),
    "fortran.npy": lambda path, arrays: np.save(path, np.asfortranarray(*arrays.values())),
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": lambda path, arrays: savemat(path, _as_matlab_keeps(arrays), do_compression=True),
    "v73.mat": _mat73,
    "h5": _hdf5,
    "records.h5": lambda path, arrays: _hdf5(path, {name: _records(a) for name, a in arrays.items()}),
}


@pytest.fixture(params=_WRITERS)
def any_format(request):
    return request.param


@pytest.fixture
def save(tmp_path):
    """Write named arrays in one of the formats, and return the path."""

    def write(form, **arrays):
        path = tmp_path / f"mes données.{form}"
        _WRITERS[form](path, arrays)
        return str(path)

    return write


@pytest.fixture
def H():
    """Uplink channels whose five axes all differ in length."""
    parts = np.random.default_rng(1).standard_normal((2, 12, 5, 3, 4, 2))
    return parts[0] + 1j * parts[1]
