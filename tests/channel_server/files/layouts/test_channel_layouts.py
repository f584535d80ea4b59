"""One channel reads back the same, however it was saved."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from airlink.channel_file import ChannelFile
from channel_server.files import channels
from channel_server.files.channels import FileChannels
from channel_server.files.describe import describe
from channel_server.files.formats import numpy_files

AXES = "drop,bs,ue,bs_ant,ue_ant"


def load(path, **keys):
    with FileChannels(ChannelFile(path, **keys)) as file:
        return file.read(0, file.drops)


def cells(shape, content):
    array = np.empty(shape, object)
    for place in np.ndindex(shape):
        array[place] = content(*place)
    return array


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (2, 4, 0, 1, 3)])
def test_every_format_and_axis_order_gives_the_same_channels(save, any_format, order, H):
    axes = ", ".join(AXES.split(",")[axis] for axis in order)
    spec = ChannelFile(save(any_format, h=H.transpose(order)), axes=axes, link="uplink")
    with FileChannels(spec) as file:
        assert (file.drops, file.bs, file.ues, file.bs_antennas, file.ue_antennas) == H.shape
        batch = file.read(3, 7)
        assert batch.dtype == np.complex128 and batch.flags.c_contiguous
        assert_array_equal(batch, H[3:10])
        batch[:] = 0
        assert_array_equal(file.read(0, 12), H)


def test_a_downlink_response_is_conjugated(save, H):
    path = save("npy", h=H.conj().swapaxes(3, 4))
    assert_array_equal(load(path, axes="drop,bs,ue,ue_ant,bs_ant", link="downlink"), H)


def test_every_batch_of_time_and_subcarrier_drops_is_in_one_order(save, H):
    path = save("h5", h=H.reshape(2, 3, 2, 5, 3, 4, 2).transpose(2, 3, 4, 0, 5, 6, 1))
    spec = ChannelFile(path, axes="subcarrier,bs,ue,drop,bs_ant,ue_ant,time", link="uplink")
    with FileChannels(spec) as file:
        for first in range(12):
            for stop in range(first, 13):
                assert_array_equal(file.read(first, stop - first), H[first:stop])


def test_index_picks_one_subcarrier(save, H):
    path = save("npy", h=H.reshape(3, 4, 5, 3, 4, 2))
    picked = load(path, axes="time,subcarrier,bs,ue,bs_ant,ue_ant", link="uplink", index={"subcarrier": 3})
    assert_array_equal(picked, H[3::4])


def test_axes_of_length_one_may_be_named_or_left_out(save, any_format, H):
    small = H[:1, ..., :1]
    path = save(any_format, h=small)
    for axes in (AXES, "bs,ue,bs_ant"):
        assert_array_equal(load(path, axes=axes, link="uplink"), small)


@pytest.mark.parametrize("merged", ["bs*bs_ant(4)", "bs(5) * bs_ant"])
def test_a_merged_axis_is_split(save, merged, H):
    path = save("v73.mat", H=H[..., 0].transpose(1, 3, 0, 2).reshape(20, 12, 3))
    assert_array_equal(load(path, axes=f"{merged},drop,ue", link="uplink"), H[..., :1])


@pytest.mark.parametrize(("merged", "order"), [("drop*bs(5)", (0, 1)), ("bs(5)*drop", (1, 0))])
def test_drops_may_be_part_of_a_merged_axis(save, merged, order, H):
    path = save("npy", h=H.transpose(*order, 2, 3, 4).reshape(60, 3, 4, 2))
    with FileChannels(ChannelFile(path, axes=f"{merged},ue,bs_ant,ue_ant", link="uplink")) as file:
        assert_array_equal(file.read(5, 4), H[5:9])


def test_parts_on_an_axis(save, any_format, H):
    path = save(any_format, h=np.stack([H.real, H.imag], axis=1))
    assert_array_equal(load(path, axes="drop,re_im,bs,ue,bs_ant,ue_ant", link="uplink"), H)


def test_parts_in_two_variables_of_a_nested_group(save, H):
    path = save("h5", **{"run/1/re": H.real, "run/1/im": H.imag})
    assert_array_equal(
        load(path, variable="/run/1/re", imag_variable="run/1/im", axes=AXES, link="uplink"), H
    )


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_the_one_candidate_is_found_in_a_struct_among_other_things(save, form, H):
    path = save(form, data={"H": H, "note": "measured"}, positions=np.ones((5, 3)))
    assert_array_equal(load(path, axes=AXES, link="uplink"), H)


def test_the_format_comes_from_the_header(save, H):
    path = Path(save("v73.mat", H=H))
    assert_array_equal(load(str(path.rename(path.with_suffix(".h5"))), axes=AXES, link="uplink"), H)


def test_sionna(save, H):
    downlink = H.conj().transpose(2, 4, 1, 3, 0).reshape(3, 2, 5, 4, 1, 12)
    assert_array_equal(load(save("npz", h=downlink), preset="sionna", link="downlink"), H)
    batched_uplink = H.transpose(0, 1, 3, 2, 4)[..., None, None]
    assert_array_equal(load(save("npy", h=batched_uplink), preset="sionna", link="uplink"), H)


def test_deepmimo_arrays_are_stacked_in_the_order_of_their_numbers(save, H):
    arrays = {f"bs{8 + b}": H[:, b].conj().transpose(1, 3, 2, 0) for b in reversed(range(5))}
    assert_array_equal(load(save("npz", **arrays, bs_pos=np.ones((5, 3))), preset="deepmimo"), H)


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_deepmimo_cells(save, form, H):
    def site(_, b):
        return {"user": cells((1, 3), lambda _, k: {"channel": H[:, b, k].conj().T, "loc": np.ones(3)})}

    assert_array_equal(load(save(form, dataset=cells((1, 5), site)), preset="deepmimo"), H)


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_quadriga(save, form, H):
    per_link = cells((3, 5), lambda k, b: H[:, b, k].conj().T)
    assert_array_equal(load(save(form, fr=per_link), preset="quadriga", link="downlink"), H)
    joined = H.conj().transpose(4, 3, 0, 2, 1)[:, :, :, None]
    assert_array_equal(load(save(form, fr=joined), preset="quadriga", link="downlink"), H)


def test_mean_gain_sums_over_bss_across_batches(save, monkeypatch, H):
    monkeypatch.setattr(channels, "_SCAN_ENTRIES", 600)
    found = describe(ChannelFile(save("npy", h=H), axes=AXES, link="uplink"))
    assert found.mean_gain == pytest.approx((abs(H) ** 2).mean(axis=(3, 4)).sum(axis=1).mean())


def test_a_batch_that_spans_the_file_is_read_in_pieces(save, monkeypatch, H):
    monkeypatch.setattr(numpy_files, "_WINDOW_BYTES", 1000)
    assert_array_equal(load(save("npz", h=H.T.copy()), axes="ue_ant,bs_ant,ue,bs,drop", link="uplink"), H)


def test_numpy_files_need_neither_scipy_nor_h5py(save, H):
    script = (
        "import sys; from channel_server.files.describe import describe; "
        "from airlink.channel_file import ChannelFile; "
        f"describe(ChannelFile(sys.argv[1], axes='{AXES}', link='uplink')); "
        "print({'scipy', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, save("npz", h=H)], text=True) == "set()\n"
