"""A channel file that is damaged or open to two readings is refused, with the remedy."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels
from channel_server.files.describe import describe

USUAL = {"axes": "drop,bs,ue,bs_ant,ue_ant", "link": "uplink"}


def refusal(path, **keys):
    with pytest.raises(BadInput) as caught:
        describe(ChannelFile(str(path), **USUAL | keys))
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"axes": None}, 'axes = "drop,bs,ue,bs_ant,ue_ant"'),
        ({"axes": None, "link": None}, 'link = "downlink"'),
        ({"link": None}, 'link = "downlink"'),
        ({"link": "uplnk"}, "Did you mean uplink?"),
        ({"variable": "H"}, 'variable = "h"'),
        ({"imag_variable": "h"}, "both name h"),
        ({"axes": "drop,bs,ue,bs_ant"}, "Name every axis"),
        ({"axes": "drop,bs,ue,bs_ant,ue_ant,time"}, "Leave out of axes"),
        ({"axes": "drop,bs,ues,bs_ant,ue_ant"}, "Did you mean ue?"),
        ({"axes": "drop,bs,bs,bs_ant,ue_ant"}, "names bs twice"),
        ({"axes": "drop bs ue"}, "Separate names by commas"),
        ({"axes": "drop*time,bs,ue,bs_ant,ue_ant"}, "drop*time(n)"),
        ({"axes": "drop*time(5),bs,ue,bs_ant,ue_ant"}, "does not fit an axis of length 12"),
        ({"axes": "drop,bs,ue,bs_ant,re_im"}, "complex already"),
        ({"index": {"drop": 12}}, "from 0 to 11"),
        ({"index": {"bs": 0}}, "cannot pick along bs"),
        ({"preset": "sionna"}, "Remove one"),
        ({"axes": None, "preset": "siona"}, "Did you mean sionna?"),
        ({"axes": None, "preset": "sionna", "link": None}, "not which are the BSs"),
        ({"axes": None, "preset": "sionna"}, 'axes = "bs,bs_ant,ue,ue_ant,time,subcarrier"'),
        ({"axes": None, "preset": "deepmimo"}, "the BSs transmit"),
    ],
)
def test_a_wrong_description_gets_the_remedy_and_the_contents(save, H, keys, expected):
    message = refusal(save("npz", h=H), **keys)
    assert expected in message
    assert "h: complex, 12 x 5 x 3 x 4 x 2" in message


@pytest.mark.parametrize("names", [("H", "W"), ("h1", "h2")])
def test_two_candidates_are_both_offered(save, H, names):
    message = refusal(save("npz", **dict.fromkeys(names, H)))
    assert all(f'variable = "{name}"' in message for name in names)


def test_a_real_part_alone_is_not_taken_for_the_channel(save, H):
    assert 'imag_variable = "im"' in refusal(save("npz", re=H.real, im=H.imag), variable="re")


@pytest.mark.parametrize("imag_variable", [None, "phase_rad"])
def test_a_phase_is_not_taken_for_an_imaginary_part(save, H, imag_variable):
    path = save("npz", mag=abs(H), phase_rad=np.angle(H))
    assert "a magnitude and a phase" in refusal(path, variable="mag", imag_variable=imag_variable)


def test_it_must_be_clear_which_axis_of_length_one_is_left_out(save, H):
    assert "name them all" in refusal(save("npy", h=H[:1, ..., :1]), axes="bs,ue,bs_ant,ue_ant")


def test_numbered_arrays_must_be_complete_and_alike(save, H):
    assert "need one shape" in refusal(save("npz", h1=H[0], h2=H[1, :2]), variable="h*")
    link = H[0, 0]
    assert "(2, 2)" in refusal(save("npz", h1_1=link, h1_2=link, h2_1=link), variable="h*_*")


def test_nan_is_located_and_refused_unless_it_means_no_link(save, H):
    H[11, 4, 1] = np.nan
    path = save("npy", h=H)
    assert re.search(r"drop 11, bs 4, ue 1.*\n  nan_is_no_link = true", refusal(path))
    with FileChannels(ChannelFile(path, nan_is_no_link=True, **USUAL)) as file:
        assert_array_equal(file.read(0, 12), np.nan_to_num(H))


def test_infinity_is_refused_even_beside_nan(save, H):
    imag = H.imag.copy()
    imag[2, 0, 0, 0, 1] = np.inf
    path = save("npz", re=H.real * np.nan, im=imag)
    assert "infinite value at drop 2" in refusal(path, variable="re", imag_variable="im", nan_is_no_link=True)


@pytest.mark.parametrize(("scale", "expected"), [(0, "every channel is zero"), (1e200, "too large")])
def test_channels_with_no_usable_gain(save, H, scale, expected):
    assert expected in refusal(save("npy", h=H * scale))


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (np.array([{"h": 1}]), "never unpickles"),
        (np.array(["h"]), "text"),
        (np.zeros((0, 1, 1, 1, 1)), "is empty"),
        (np.array(1j), "single number"),
    ],
)
@pytest.mark.parametrize("form", ["npy", "npz"])
def test_arrays_without_channels(save, form, array, expected):
    assert expected in refusal(save(form, h=array))


@pytest.mark.parametrize("share", [0.002, 0.1, 0.9])
def test_a_truncated_file(save, any_format, H, share):
    path = Path(save(any_format, h=H))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("form", ["npz", "compressed.npz", "v5.mat"])
def test_a_flipped_bit_where_the_format_has_a_checksum(save, form, H):
    path = Path(save(form, h=H))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert "damaged" in refusal(path)


def test_paths_that_are_not_channel_files(tmp_path):
    path = tmp_path / "h.mat"
    assert "does not exist" in refusal(path)
    assert "is a folder" in refusal(tmp_path)
    for content, expected in [(b"", "is empty"), (b"1,2\n", "is not a .npy"), (b"\x80\x04N.", "pickle")]:
        path.write_bytes(content)
        assert expected in refusal(path)


def test_drops_beyond_the_end(save, H):
    with (
        FileChannels(ChannelFile(save("npy", h=H), **USUAL)) as file,
        pytest.raises(BadInput, match="12 drops"),
    ):
        file.read(10, 3)
