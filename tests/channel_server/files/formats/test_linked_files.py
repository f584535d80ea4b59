"""An HDF5 file may keep its values in other files. They are then part of what a run was made from."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput, RunFailed
from channel_server.files.channels import FileChannels, read_drops
from channel_server.files.describe import describe
from tests.support import gaussian, job

SHAPE = (2, 4, 3, 2, 2)
KEYS = {"axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}


def part(path, seed, shape=SHAPE):
    H = 1e-5 * gaussian(np.random.default_rng(seed), *shape)
    with h5py.File(path, "w") as file:
        file["h"] = H
    return H


def linked(file, folder, seed):
    file["h"] = h5py.ExternalLink("last.h5", "h")
    return part(folder / "last.h5", seed)


def linked_family(file, folder, seed):
    file["h0"] = np.ones(SHAPE[1:], complex)
    file["h1"] = h5py.ExternalLink("last.h5", "h")
    return np.stack([file["h0"], part(folder / "last.h5", seed, SHAPE[1:])])


def virtual(file, folder, seed):
    layout = h5py.VirtualLayout(SHAPE, complex)
    for drop, name in enumerate(("first.h5", "last.h5")):
        layout[drop] = h5py.VirtualSource(name, "h", SHAPE[1:])
    file.create_virtual_dataset("h", layout)
    return np.stack([part(folder / "first.h5", 0, SHAPE[1:]), part(folder / "last.h5", seed, SHAPE[1:])])


def raw(file, folder, seed):
    H = 1e-5 * gaussian(np.random.default_rng(seed), *SHAPE)
    file.create_dataset("h", data=H, external=str(folder / "last.h5"))
    return H


def write(kind, folder, seed=1):
    with h5py.File(folder / "all.h5", "w") as file:
        H = kind(file, folder, seed)
    return ChannelFile(str(folder / "all.h5"), "h*" if kind is linked_family else "h", **KEYS), H


def settings(spec):
    return {f"channel.{key}": value for key, value in (KEYS | {"file": spec.path}).items()}


@pytest.mark.parametrize("kind", [linked, linked_family, virtual, raw])
def test_the_digest_follows_the_other_files(kind, tmp_path):
    spec, H = write(kind, tmp_path)
    with FileChannels(spec) as file:
        assert_array_equal(file.read(0, 2), H)
    own = (tmp_path / "all.h5").read_bytes()
    before = describe(spec).digest
    assert describe(spec).digest == before
    write(kind, tmp_path, seed=2)
    (tmp_path / "all.h5").write_bytes(own)
    assert describe(spec).digest != before


def test_a_missing_source_is_not_read_as_zeros(tmp_path):
    spec, _ = write(virtual, tmp_path)
    h5py.File(tmp_path / "last.h5", "w").close()
    with pytest.raises(BadInput, match=r"the array h in .*last\.h5, which is not there"):
        describe(spec)
    (tmp_path / "last.h5").unlink()
    with pytest.raises(BadInput, match=r"all\.h5: some of its values lie in last\.h5, which cannot be found"):
        describe(spec)


def test_virtual_datasets_in_a_circle_are_refused(tmp_path):
    layout = h5py.VirtualLayout(SHAPE, complex)
    layout[...] = h5py.VirtualSource(".", "h", SHAPE)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("h", layout)
    with pytest.raises(BadInput, match="lead in a circle"):
        describe(ChannelFile(str(tmp_path / "all.h5"), **KEYS))


def test_links_of_another_variable_do_not_count(tmp_path):
    spec, H = write(virtual, tmp_path)
    with h5py.File(spec.path, "a") as file:
        file["own"] = H
    (tmp_path / "last.h5").unlink()
    assert describe(ChannelFile(spec.path, "own", **KEYS)).survey.other_files == ()


def test_a_study_sees_a_change_in_the_same_process(tmp_path):
    spec, _ = write(virtual, tmp_path)
    file = job(settings(spec)).plan.air_settings.file
    assert read_drops(file, b"", range(1))[0].any()
    part(tmp_path / "last.h5", 2, SHAPE[1:])
    with pytest.raises(RunFailed, match="is not the file that the run began with"):
        read_drops(file, b"", range(1))
    assert job(settings(spec)).channels.digest == describe(spec).digest != file.digest


def test_containers_are_refused(tmp_path):
    spec, _ = write(linked, tmp_path)
    with pytest.raises(BadInput, match="Save the channels in one file"):
        job(settings(spec), backend="docker")


def test_sources_that_hdf5_numbers_itself_are_found(tmp_path):
    H = np.concatenate([part(tmp_path / f"drop{n}.h5", n, (1, *SHAPE[1:])) for n in range(2)])
    endless = h5py.h5s.UNLIMITED
    block = (1, *SHAPE[1:])
    space = h5py.h5s.create_simple((0, *SHAPE[1:]), (endless, *SHAPE[1:]))
    space.select_hyperslab((0,) * 5, (endless, 1, 1, 1, 1), (1,) * 5, block)
    mapping = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    mapping.set_virtual(space, b"drop%b.h5", b"h", h5py.h5s.create_simple(block))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"h", h5py.h5t.py_create(H.dtype), space, dcpl=mapping)
    with FileChannels(ChannelFile(str(tmp_path / "all.h5"), **KEYS)) as file:
        assert_array_equal(file.read(0, 2), H)
        assert [path.name for path in file.other_files] == ["drop0.h5", "drop1.h5"]


def test_a_broken_link_is_not_left_out_of_its_family(tmp_path):
    spec, _ = write(linked_family, tmp_path)
    (tmp_path / "last.h5").unlink()
    with pytest.raises(BadInput, match=r"h1 \(a broken link\)"):
        describe(spec)
