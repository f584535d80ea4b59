"""Files as Sionna, DeepMIMO, QuaDRiGa, Octave and measurement campaigns write them."""

import re

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

from airbed.config.scenario_io import load_scenario
from airbed.running.lifecycle import job_for
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels
from channel_server.files.describe import describe

AXES = "drop,bs,ue,bs_ant,ue_ant"
USUAL = {"axes": AXES, "link": "uplink"}
SIONNA = {"preset": "sionna", "link": "downlink"}
QUADRIGA = {"preset": "quadriga", "link": "downlink"}


def load(path, **keys):
    with FileChannels(ChannelFile(str(path), **keys)) as file:
        return file.read(0, file.drops)


def doubts(path, **keys):
    return "\n".join(doubt.text for doubt in describe(ChannelFile(str(path), **keys)).survey.doubts)


def offered(path, **keys):
    """The axes that a refusal offers."""
    with pytest.raises(BadInput) as caught:
        load(path, **keys)
    return re.findall(r'axes = "(.*)"', str(caught.value))


def cells(shape, content):
    array = np.empty(shape, object)
    for place in np.ndindex(shape):
        array[place] = content(*place)
    return array


def sionna(H):
    return H.conj().transpose(2, 4, 1, 3, 0)[..., None, :]


def pair(h):
    return np.stack([h.real, h.imag])


def test_a_sionna_pair_is_one_complex_response(save, any_format, H):
    assert_array_equal(load(save(any_format, h=pair(sionna(H))), **SIONNA), H)


@pytest.mark.parametrize("names", [("arr_0", "arr_1"), ("h_real", "h_imag"), ("HRe", "HIm"), ("I", "Q")])
def test_a_sionna_pair_in_two_arrays(save, names, H):
    assert_array_equal(load(save("npz", **dict(zip(names, pair(sionna(H)), strict=True))), **SIONNA), H)


def test_a_true_batch_of_two_stays_a_batch(save, H):
    batch = np.stack([sionna(H[:6]), sionna(H[6:])])
    assert_array_equal(load(save("npy", h=batch), **SIONNA), H)
    path = save("npz", x=batch.real, y=batch.imag)
    assert_array_equal(load(path, variable="x", imag_variable="y", **SIONNA), H)


def test_a_batch_of_pairs(save, H):
    batch = np.stack([pair(sionna(part)) for part in np.split(H, 3)])
    assert_array_equal(load(save("npy", h=batch), **SIONNA), H)
    assert_array_equal(load(save("npy", h=batch.swapaxes(0, 1)), **SIONNA), H)
    assert len(offered(save("npy", h=batch[:2]), **SIONNA)) == 2


def test_real_channels_are_doubted(save, H):
    assert "no phase" in doubts(save("npy", h=abs(H)), **USUAL)


@pytest.mark.parametrize(
    ("name", "delays"),
    [("a", None), ("cir", None), ("pathGains", None), ("h", "tau"), ("arr_0", "arr_1")],
)
@pytest.mark.parametrize("as_pair", [False, True])
def test_sionnas_paths_are_asked_about_and_then_summed(save, name, delays, as_pair, H):
    a = sionna(H).swapaxes(-1, -2)
    arrays = {name: pair(a) if as_pair else a} | ({delays: np.ones((3, 5, 12))} if delays else {})
    path = save("npz", **arrays)
    _, summed = offered(path, variable=name, **SIONNA)
    assert_allclose(load(path, variable=name, axes=summed, link="downlink"), H.sum(axis=0, keepdims=True))


def test_paths_with_no_name_show_by_their_padding(save, H):
    H[:, 1, 2] = 0
    assert not doubts(save("npy", h=sionna(H).swapaxes(-1, -2)), **SIONNA)
    H[9:, 3, 0] = 0
    assert "path,time" in doubts(save("npy", h=sionna(H).swapaxes(-1, -2)), **SIONNA)
    assert "bs_ant,path" in doubts(save("npy", h=H.transpose(1, 2, 4, 3, 0)), preset="deepmimo", fft_size=64)


def test_sionnas_passband_coefficients_are_refused(save, H):
    with pytest.raises(BadInput, match=r"Save Paths\.cfr"):
        load(save("npy", h=pair(sionna(H))[..., 0, :]), **SIONNA)


def test_sionnas_taps_come_last(save, H):
    assert offered(save("npz", taps=sionna(H)), **SIONNA)[1].endswith("time,path")


def test_a_response_saved_beside_its_paths_is_not_asked_about(save, H):
    h = sionna(H).swapaxes(-1, -2)
    path = save("npz", h=h, a=h, tau=np.ones((3, 5, 12)))
    assert_array_equal(load(path, variable="h", **SIONNA), H)
    assert_array_equal(load(save("npz", h=h, tau=np.ones((3, 5, 7))), **SIONNA), H)


def test_a_files_name_or_the_users_own_axes_turn_the_question_into_a_doubt(save, tmp_path, H):
    np.save(tmp_path / "a.npy", sionna(H).swapaxes(-1, -2))
    assert "name for paths" in doubts(tmp_path / "a.npy", **SIONNA)
    assert "seems to hold paths" in doubts(save("npz", cir=H), **USUAL)


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_quadrigas_coeff_is_asked_about_and_then_summed(save, form, H):
    path = save(form, c=cells((3, 5), lambda k, b: {"coeff": H[:, b, k].conj().T, "delay": np.ones((12, 1))}))
    _, summed = offered(path, **QUADRIGA)
    found = load(path, variable="c{*,*}.coeff", axes=summed, link="downlink")
    assert_allclose(found, H.sum(axis=0, keepdims=True))


def test_a_missing_path_does_not_empty_its_link(save, H):
    H[7:, 2] = np.nan
    keys = {"axes": "path,bs,ue,bs_ant,ue_ant", "link": "uplink"}
    path = save("npy", h=H)
    assert_allclose(load(path, nan_is_no_link=True, **keys)[0], np.nansum(H, axis=0))
    assert_array_equal(load(path, index={"path": 3}, **keys)[0], H[3])
    with pytest.raises(BadInput, match="NaN at path 7, bs 2, ue 0"):
        load(path, **keys)


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_quadriga_with_one_transmitter(save, form, H):
    column = cells((3, 1), lambda k, b: H[:, b, k].conj().T)
    assert_array_equal(load(save(form, H=column), **QUADRIGA), H[:, :1])
    assert (
        len(offered(save(form, H=column.T), **QUADRIGA)) == 3
    )  # a list that grew is a row, whatever it holds


def test_quadriga_joined_without_its_snapshot_axis_is_asked_about(save, H):
    path = save("v5.mat", H=H.conj().transpose(4, 3, 0, 2, 1))
    settings = {"channel": {"file": path, "gain_db": -100, **QUADRIGA}}
    with pytest.raises(BadInput, match="more than one layout") as caught:
        job_for(load_scenario(None, settings), describe=describe)
    one_snapshot = re.search(r'axes = "(.*)"  # one snapshot', str(caught.value))[1]
    assert_array_equal(load(path, axes=one_snapshot, link="downlink"), H)
    stated = settings | {"network": {"bs": 1, "ues": 5}}  # as a run folder's scenario has them
    assert job_for(load_scenario(None, stated), describe=describe).drops == 36


def deepmimo(H):
    """[scene, bs, ue, ue_ant, bs_ant, subcarrier, time] for 2 scenes, 3 times and 2 subcarriers."""
    return H.conj().reshape(2, 3, 2, *H.shape[1:]).transpose(0, 3, 4, 6, 5, 2, 1) / 8


@pytest.mark.parametrize(
    ("arrays", "drops", "bs"),
    [
        (lambda h: {"h": h}, range(12), 5),
        (lambda h: {"h": h[0]}, range(6), 5),
        (lambda h: {"h": h[..., 0]}, [0, 1, 6, 7], 5),
        (lambda h: {"h": h[0, 0, ..., 0]}, range(2), 1),
        (lambda h: {f"bs{b}": h[0, b] for b in range(5)}, range(6), 5),
        (lambda h: {f"bs{b}": h[:, b, ..., 0] for b in range(5)}, [0, 1, 6, 7], 5),
        (lambda h: {f"scene_{s}": h[s, ..., 0] for s in range(2)}, [0, 1, 6, 7], 5),
        (lambda h: {f"scene_{s}": h[s, 0, ..., 0] for s in range(2)}, [0, 1, 6, 7], 1),
        (lambda h: {f"scene{s}_bs{b}": h[s, b] for s in range(2) for b in range(5)}, range(12), 5),
        (lambda h: {f"bs{b}_scene{s}": h[s, b, ..., 0] for s in range(2) for b in range(5)}, [0, 1, 6, 7], 5),
    ],
)
def test_deepmimo_with_times_and_scenes(save, arrays, drops, bs, H):
    assert_allclose(load(save("npz", **arrays(deepmimo(H))), preset="deepmimo", fft_size=64), H[drops, :bs])


def test_deepmimo_says_when_times_and_scenes_both_fit(save):
    keys = {"preset": "deepmimo", "fft_size": 64}
    assert len(offered(save("npy", h=np.full((2,) * 6, 1j)), **keys)) == 2
    assert "It is read as" in doubts(save("npy", h=np.full((3, 9, 2, 4, 1, 5), 1j)), **keys)
    assert not doubts(save("npy", h=np.full((2, 3, 90, 2, 4, 1), 1j)), **keys)
    assert "one BS at several times" in doubts(save("npy", h=np.full((9, 1, 8, 2, 5), 1j)), **keys)


def test_the_lines_that_replace_deepmimos_preset_keep_its_scaling(save):
    with pytest.raises(BadInput, match="fft_size = 512"):
        load(save("npy", h=np.full((2,) * 6, 1j)), preset="deepmimo")


def test_fft_size_is_for_deepmimos_responses(save, H):
    assert not doubts(save("npy", h=deepmimo(H)), preset="deepmimo", fft_size=1)
    with pytest.raises(BadInput, match="sionna has none"):
        load(save("npy", h=sionna(H)), fft_size=64, **SIONNA)
    with pytest.raises(BadInput, match="not paths"):
        load(save("npy", h=H), fft_size=64, axes="path,bs,ue,bs_ant,ue_ant", link="uplink")
    assert "has 12 subcarriers" in doubts(
        save("npy", h=H.transpose(1, 2, 4, 3, 0)), preset="deepmimo", fft_size=8
    )


def put_octave(group, name, value):
    node = group.create_group(name)
    node.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict):
        kind = "scalar struct"
        fields = node.create_group("value")
        for field, item in value.items():
            put_octave(fields, field, item)
    elif isinstance(value, str):
        kind = "string"
        node["value"] = np.frombuffer(value.encode(), "i1")[:, None]
    elif value.dtype == object:
        kind = "cell"
        node["value/dims"] = value.shape[::-1]
        for place, item in enumerate(value.T.flat):
            put_octave(node["value"], f"_{place:02}", item)
    else:
        kind = "complex matrix"
        node["value"] = np.ascontiguousarray(value.T).view([("real", "f8"), ("imag", "f8")])
    node["type"] = np.bytes_(kind)


def test_octaves_structs_and_cells_have_octaves_names_and_axes(tmp_path, H):
    path = tmp_path / "octave.h5"
    with h5py.File(path, "w") as file:
        put_octave(file, "data", {"H": H, "note": "measured"})
        put_octave(file, "c", cells((3, 5), lambda k, b: H[:, b, k].conj().T))
        put_octave(file, "single_antenna", H[..., 0])
    assert_array_equal(load(path, variable="data.H", **USUAL), H)
    assert_array_equal(load(path, variable="c{*,*}", **QUADRIGA), H)
    assert_array_equal(load(path, variable="single_antenna", **USUAL), H[..., :1])
    raw = {"variable": "data/value/H/value", "axes": "ue_ant,bs_ant,ue,bs,drop", "link": "uplink"}
    assert_array_equal(load(path, **raw), H)
    assert "the reverse" in doubts(path, **raw)


def test_matlab_v4(tmp_path, H):
    path = tmp_path / "old.mat"
    savemat(path, {"H": H.reshape(12, -1)}, format="4")
    assert_array_equal(load(path, axes="drop,bs*ue(3)*bs_ant(4)*ue_ant(2)", link="uplink"), H)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(BadInput, match="damaged"):
        load(path, **USUAL)


def write_netcdf3(path, parts, version, **attributes):
    with netcdf_file(path, "w", version=version) as file:
        for name, length in zip(AXES.split(","), (None, *parts.shape[2:]), strict=True):
            file.createDimension(name, length)  # the first grows, so the two parts are interleaved
        for name, part in zip(("re", "im"), parts, strict=True):
            variable = file.createVariable(name, part.dtype, AXES.split(","))
            variable[:] = part
            for key, value in attributes.items():
                setattr(variable, key, value)


def write_netcdf4(path, parts, **attributes):
    with h5py.File(path, "w") as file:
        file["re"], file["im"] = parts
        for axis, name in enumerate(AXES.split(",")):
            file.create_dataset(name, (parts.shape[axis + 1],), "f4").make_scale()
            for part in ("re", "im"):
                file[part].dims[axis].attach_scale(file[name])
                file[part].attrs.update(attributes)


@pytest.mark.parametrize("version", [1, 2, 4])
def test_netcdf_is_unpacked_and_its_missing_values_are_not_channels(tmp_path, version, H):
    path = tmp_path / "campaign.nc"
    packed = np.rint(pair(H) * 1024).astype("i2")
    packed[:, 3, 1, 2] = -32767
    attributes = {"scale_factor": 1 / 1024, "_FillValue": np.int16(-32767)}
    if version == 4:
        write_netcdf4(path, packed, **attributes)
    else:
        write_netcdf3(path, packed, version, **attributes)
    with pytest.raises(BadInput, match="NaN at drop 3, bs 1, ue 2"):
        load(path, link="uplink")
    H[3, 1, 2] = 0
    assert_allclose(load(path, link="uplink", nan_is_no_link=True), H, atol=1e-3)
    swapped = {"axes": "drop,ue,bs,bs_ant,ue_ant", "link": "uplink", "nan_is_no_link": True}
    assert f"the file names them {AXES}" in doubts(path, **swapped)


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (b"Octave-1-L\0", "save -v7"),
        (b"\x1f\x8b\x08", "unpack"),
        (b"CDF\x05", "nccopy"),
        (bytes(99), "is not a"),
    ],
)
def test_formats_that_are_not_read_get_a_remedy(tmp_path, head, expected):
    (tmp_path / "h").write_bytes(head)
    with pytest.raises(BadInput, match=expected):
        load(tmp_path / "h", **USUAL)


def test_deepmimos_five_axes_are_doubted_unless_the_sizes_are_given(save):
    keys = {"preset": "deepmimo", "fft_size": 64}
    path = save("npy", h=np.full((1, 2, 8, 4, 5), 1j))  # one UE, at five times
    assert "one BS at several times" in doubts(path, **keys)
    assert not doubts(path, sizes={"bs": 1, "ues": 1}, **keys)
    assert load(path, sizes={"bs": 1, "ues": 1}, **keys).shape == (20, 1, 1, 8, 2)


def test_quadrigas_four_axes_are_one_link_only_if_the_sizes_say_so(save, H):
    path = save("v5.mat", H=H[:, 0].conj().transpose(3, 2, 0, 1))
    settings = {"channel": {"file": path, "gain_db": -100, **QUADRIGA}}
    with pytest.raises(BadInput, match="more than one layout"):
        job_for(load_scenario(None, settings), describe=describe)
    job = job_for(load_scenario(None, settings | {"network": {"bs": 1, "ues": 3}}), describe=describe)
    with FileChannels(job.plan.air_settings.file) as file:
        assert_array_equal(file.read(0, 12), H[:, :1])
