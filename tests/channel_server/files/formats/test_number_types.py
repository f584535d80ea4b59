"""Ordinary numbers that MATLAB or Octave stores in a special form."""

import shutil
import struct
import subprocess
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.sparse import csc_array

from channel_server.files.formats.opening import open_file
from tests.support import require

FULL = np.array([[1, 0, 2, 0], [0, 0, 3, 0], [4, 0, 0, 5]])
SPARSE = [FULL * 1.0, FULL * (1 + 2j), FULL > 0, FULL * 0.0]
RANGE = [("base", "f8"), ("limit", "f8"), ("increment", "f8")]


def values(path, name="x", box=None):
    with ExitStack() as cleanup:
        array = open_file(Path(path), cleanup).arrays[name]
        if not array.shape:
            return array.kind
        if 0 in array.shape:
            return np.zeros(array.shape)
        return array.read(box or tuple(slice(0, length) for length in array.shape))


def octave_variable(file, kind):
    group = file.create_group("x")
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    group["type"] = np.bytes_(kind)
    return group


def records(data):
    return data.view([("real", "f8"), ("imag", "f8")]) if data.dtype.kind == "c" else data * 1


@pytest.mark.parametrize(
    ("span", "due"),
    [
        ((1, 3, 1), [1, 2, 3]),
        ((5, 0.5, -2), [5, 3, 1]),
        ((0, 0.3, 0.1), [0, 0.1, 0.2, 0.3]),
        ((1, 0, 1), []),
        ((7, 2, 0), [7, 7]),
    ],
)
@pytest.mark.parametrize("kind", ["range", "double_range"])
def test_a_range(tmp_path, kind, span, due):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        value = octave_variable(file, kind).create_dataset("value", data=np.array(span, RANGE))
        if kind == "double_range":
            value.attrs["OCTAVE_RANGE_NELEM"] = len(due)
    assert_array_equal(values(tmp_path / "x.h5"), np.array([due], float), strict=True)


def sparse_octave(path, matrix, save):
    kind = {"b": "sparse bool matrix", "c": "sparse complex matrix", "f": "sparse matrix"}[matrix.dtype.kind]
    with h5py.File(path, "w") as file:
        value = octave_variable(file, kind).create_group("value")
        value["nr"], value["nc"] = matrix.shape
        for name, vector in {"cidx": matrix.indptr, "ridx": matrix.indices, "data": matrix.data}.items():
            value[name] = records(vector)[:, None]


def sparse_v73(path, matrix, save):
    shutil.move(save("v73.mat"), path)
    with h5py.File(path, "r+") as file:
        group = file.create_group("x")
        group.attrs["MATLAB_class"] = np.bytes_("logical" if matrix.dtype == bool else "double")
        group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        group["jc"] = matrix.indptr.astype("u8")
        if matrix.nnz:
            group.update(ir=matrix.indices.astype("u8"), data=records(matrix.data))


def sparse_v7(path, matrix, save):
    savemat(path, {"x": matrix}, do_compression=True)


def sparse_v4(path, matrix, save):
    savemat(path, {"x": matrix * 1.0}, format="4")


@pytest.mark.parametrize("write", [sparse_octave, sparse_v73, sparse_v7, sparse_v4])
@pytest.mark.parametrize("full", SPARSE, ids=["real", "complex", "logical", "zero"])
def test_a_sparse_matrix_whole_and_in_part(tmp_path, save, write, full):
    path = tmp_path / "x.mat"
    write(path, csc_array(full), save)
    assert_array_equal(values(path), full)
    assert_array_equal(values(path, box=(slice(1, 3), slice(2, 4))), full[1:, 2:])


def test_octave_gives_a_sparse_logical_matrix_the_class_of_a_full_one(tmp_path):
    path = tmp_path / "x.mat"
    savemat(path, {"x": csc_array(FULL > 0)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", 0x205), struct.pack("<I", 0x209), 1))
    assert b"\x09\x02\0\0" in path.read_bytes()
    assert_array_equal(values(path), FULL > 0)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8"])
def test_every_class_of_v7(tmp_path, dtype):
    savemat(tmp_path / "x.mat", {"x": {"one": np.ones(1, dtype), "all": FULL.astype(dtype), "note": "text"}})
    assert_array_equal(values(tmp_path / "x.mat", "x.all"), FULL.astype(dtype))
    assert_array_equal(values(tmp_path / "x.mat", "x.one"), [[1]])


def test_complex_integers_from_a_big_endian_machine(tmp_path):
    head = struct.pack(">8I", 6, 8, 0x800 + 10, 0, 5, 8, 1, 2) + struct.pack(">HH4s", 1, 1, b"x")
    body = head + struct.pack(">HHhh", 4, 3, 1, -2) + struct.pack(">HHhh", 4, 3, 300, 4)
    (tmp_path / "x.mat").write_bytes(
        b"MATLAB".ljust(124) + b"\1\0MI" + struct.pack(">II", 14, len(body)) + body
    )
    assert_array_equal(values(tmp_path / "x.mat"), [[1 + 300j, -2 + 4j]])


IN_OCTAVE = {
    "1:3": [[1, 2, 3]],
    "5:-2:0": [[5, 3, 1]],
    "0:0.1:0.3": [[0, 0.1, 0.2, 0.3]],
    "1:0": np.zeros((1, 0)),
    "[]": np.zeros((0, 0)),
    "zeros(2, 4, 0)": np.zeros((2, 4, 0)),
    "eye(2, 3) * 2i": np.eye(2, 3) * 2j,
    "eye(3)(:, [2 3 1])": np.eye(3)[:, [1, 2, 0]],
    "find([0 1 1])": [[2, 3]],
    "sparse(F)": FULL,
    "sparse(F * 1i)": FULL * 1j,
    "sparse(F > 0)": FULL > 0,
    "sparse(2, 3)": np.zeros((2, 3)),
    "F > 0": FULL > 0,
    "true": [[True]],
    "int8(-F)": -FULL,
    "uint64(3)": [[3]],
    "single(F)": FULL,
    "2 + 3i": [[2 + 3j]],
}


@pytest.mark.system
def test_what_real_octave_saves(tmp_path):
    require(shutil.which("octave-cli"), "Octave")
    script = f"F = reshape({FULL.T.ravel().tolist()}, 3, 4);"
    script += "".join(
        f"x{n} = {text}; c{{{n + 1}}} = x{n}; s({n + 1}).a = x{n};" for n, text in enumerate(IN_OCTAVE)
    )
    script += "save -v6 a.v6; save -v7 a.v7; save -hdf5 a.h5; x = single(2i); save -hdf5 one.h5 x;"
    script += "x = single([1 2i]); save -v7 row.v7 x; try, save -hdf5 row.h5 x; end"
    subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, timeout=100, check=True)
    for file in ("a.v6", "a.v7", "a.h5"):
        for n, (text, due) in enumerate(IN_OCTAVE.items()):
            for name in (f"x{n}", f"c{{{n + 1}}}", f"s({n + 1}).a"):
                got = values(tmp_path / file, name)
                assert got.shape == np.shape(due), (file, text)
                assert_array_equal(got, due, f"{text} in {file}")
    assert_array_equal(values(tmp_path / "row.v7"), [[1, 2j]])
    assert "use save -v7" in values(tmp_path / "one.h5")
    assert "use save -v7" in values(tmp_path / "row.h5")
