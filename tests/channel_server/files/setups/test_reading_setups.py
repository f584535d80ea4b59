"""A file of set-ups gives the same arrays in every format, or a refusal that says where and why."""

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.describe import describe
from channel_server.files.setups import reading
from channel_server.files.setups.reading import FileSetups
from tests.setups_rig import GAIN, GAIN_DB, LOS, PILOT, RICIAN_DB, SERVES, B, K, M, R, S, changed

FORMS = ["npz", "compressed.npz", "v5.mat", "v73.mat", "h5", "records.h5"]
BOOK = {"R": R.transpose(3, 4, 1, 2, 0), "pilotIndex": PILOT.T + 1.0, "D": SERVES.transpose(1, 2, 0) * 1.0}


def read(path, preset=None):
    with FileSetups(ChannelFile(str(path), preset=preset, setups=True)) as file:
        setups = [one for s in range(file.setups) for one in file.read(range(s, s + 1))]
    given = (name for name in setups[0].__slots__ if getattr(setups[0], name) is not None)
    return {name: np.stack([getattr(one, name) for one in setups]) for name in given}


def described(path, preset=None):
    return describe(ChannelFile(str(path), preset=preset, setups=True))


def assert_holds(got, **due):
    assert got.keys() == due.keys()
    for name, array in due.items():
        assert got[name].shape == array.shape, name
        np.testing.assert_allclose(got[name], array, rtol=1e-12, atol=1e-25, err_msg=name)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("setups", [slice(None), slice(1), 1], ids=["two", "one", "no axis"])
def test_every_format_gives_the_arrays(save, form, setups):
    given = {"gain_db": GAIN_DB, "rician_k_db": RICIAN_DB, "los": 3 * LOS, "pilot": PILOT, "serves": SERVES}
    due = {"gain": GAIN, "rician_k": 10 ** (RICIAN_DB / 10), "los": LOS, "pilot": PILOT, "serves": SERVES}
    got = read(save(form, **{name: array[setups] for name, array in given.items()}))
    assert_holds(got, **{name: array[[1] if setups == 1 else setups] for name, array in due.items()})


@pytest.mark.parametrize("form", FORMS)
def test_the_books_arrays_have_their_own_order_and_count_from_one(save, form):
    path = save(form, **BOOK, gainOverNoisedB=GAIN_DB.transpose(1, 2, 0), D_small=BOOK["D"], K=np.array([K]))
    assert_holds(read(path, "book"), gain=GAIN, R=R, pilot=PILOT, serves=SERVES)
    assert not described(path, "book").setups.doubts
    one = save(form, R=BOOK["R"][..., 1], pilotIndex=BOOK["pilotIndex"][:, 1:], D=BOOK["D"][..., 1])
    assert_holds(read(one, "book"), gain=GAIN[1:], R=R[1:], pilot=PILOT[1:], serves=SERVES[1:])


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_axes_that_matlab_drops_are_put_back(save, form):
    lone = GAIN[..., None, None] + 0j
    assert_holds(read(save(form, R=lone, pilot=PILOT[0][:, None])), gain=GAIN, R=lone, pilot=PILOT[[0, 0]])
    got = read(save(form, R=R[:, :, :1], serves=SERVES[:, :, :1]))
    assert_holds(got, gain=GAIN[:, :, :1], R=R[:, :, :1], serves=SERVES[:, :, :1])
    got = read(save(form, R=BOOK["R"][..., :1, 0], pilotIndex=np.ones(1)), "book")
    assert_holds(got, gain=GAIN[:1, :, :1], R=R[:1, :, :1], pilot=np.zeros((1, 1)))


def test_a_transposed_table_is_not_read_as_set_ups_of_one_ue(save):
    with pytest.raises(BadInput, match="the sizes disagree"):
        read(save("v5.mat", gain_db=GAIN_DB[0].T, pilot=PILOT[0][:, None]))


def test_matlabs_logical_arrays_are_read(save):
    path = save("v73.mat", gain_db=GAIN_DB, serves=SERVES.astype(np.uint8))
    with h5py.File(path, "r+") as file:
        file["serves"].attrs["MATLAB_class"] = np.bytes_("logical")
    assert_holds(read(path), gain=GAIN, serves=SERVES)


@pytest.mark.parametrize("form", ["npy", "fortran.npy"])
def test_a_lone_array_is_told_by_its_axes(save, form):
    assert_holds(read(save(form, any=GAIN_DB)), gain=GAIN)
    assert_holds(read(save(form, any=R)), gain=GAIN, R=R)


def test_netcdf_may_name_its_axes_in_any_order(tmp_path):
    with netcdf_file(tmp_path / "s.nc", "w") as file:
        for axis, length in {"ue": K, "setup": S, "bs": B}.items():
            file.createDimension(axis, length)
        file.createVariable("gain_db", "d", ("ue", "setup", "bs"))[:] = GAIN_DB.transpose(2, 0, 1)
    assert_holds(read(tmp_path / "s.nc"), gain=GAIN)


def test_the_survey_does_not_depend_on_the_size_of_its_pieces(save, monkeypatch):
    gain_db = changed(GAIN_DB, (1, slice(None), 2), -np.inf)
    path = save("npz", gain_db=gain_db, pilot=PILOT, serves=changed(SERVES, (1, slice(None), 4), False))
    whole = described(path)
    monkeypatch.setattr(reading, "_SCAN_ENTRIES", 1)
    survey = described(path).setups
    assert survey == whole.setups
    assert (survey.empty_links, survey.first_unlinked, survey.first_unserved) == (B, (1, 2), (1, 4))
    assert 10 * np.log10(survey.median_gain) == pytest.approx(np.median(gain_db[gain_db > -999]), abs=0.1)
    assert whole.mean_gain == pytest.approx((10 ** (gain_db / 10)).sum(axis=1).mean(), rel=1e-12, abs=0)


def test_single_precision_and_a_singular_covariance_pass(save):
    singular = GAIN[..., None, None] * LOS[..., None] * LOS[..., None, :].conj()
    assert described(save("npz", R=changed(singular, (0, 0, 0), 0).astype(np.complex64))).bs_antennas == M


INDEFINITE = 1e-10 * np.diag([1, 1, 1, -0.01])
WITH_SIGHT = {"gain_db": GAIN_DB, "rician_k_db": RICIAN_DB, "los": LOS}
REFUSED = [
    ({"R": changed(R, (1, 2, 3, 0, 1), 1e-9)}, r"R\[1, 2, 3, :, :\] \(set-up 1, BS 2, UE 3\) is not Hermit"),
    ({"R": changed(R, (1, 0, 4), INDEFINITE)}, r"R\[1, 0, 4, :, :\] .* not positive semidefinite"),
    ({"R": changed(R[0], (2, 1), INDEFINITE)}, r"R\[2, 1, :, :\] \(BS 2, UE 1\) is not positive"),
    ({"R": GAIN_DB[..., None, None] * np.eye(M)}, "linear, and not in dB"),
    ({"R": changed(R, (0, 1, 2, 3, 3), np.nan)}, r"R\[0, 1, 2, 3, 3\] .* is not finite"),
    ({"R": R[..., :2]}, r"should be \[bs, ue, m, m\] or \[setup, bs, ue, m, m\]"),
    ({"R": BOOK["R"]}, 'channel.preset = "book"'),
    (BOOK, 'holds pilotIndex and D.*channel.preset = "book"'),
    ({"R": R, "rician_k_db": RICIAN_DB, "los": LOS}, "R is the whole covariance"),
    ({"R": R, "gain_db": GAIN_DB}, "both set the links' gains"),
    ({"gain": GAIN_DB}, "needs an array named gain_db or R.\nThe file holds:\n  gain: real"),
    ({"gain_db": GAIN}, "look linear, and not in dB"),
    ({"gain_db": GAIN * 1e14}, "If the gains are linear"),
    ({"gain_db": GAIN_DB + 0j}, "gain_db is complex"),
    ({"gain_db": GAIN_DB[:0]}, "gain_db is empty"),
    ({"gain_db": GAIN_DB - np.inf}, "gives no link any gain"),
    ({"gain_db": changed(GAIN_DB, (1, 1, 0), np.nan)}, r"gain_db\[1, 1, 0\] .* = nan is no number"),
    ({"gain_db": GAIN_DB, "pilot": changed(PILOT, (1, 3), -1)}, r"pilot\[1, 3\] .* = -1 is out of range"),
    ({"gain_db": GAIN_DB, "pilot": changed(PILOT, (1, 3), np.inf)}, r"pilot\[1, 3\] .* is out of range"),
    ({"gain_db": GAIN_DB, "pilot": changed(PILOT, (0, 2), 0.5)}, r"pilot\[0, 2\] .* no whole number"),
    ({"gain_db": GAIN_DB, "pilot": PILOT.T}, "so pilot should be .* = 2 x 5, but pilot is 5 x 2"),
    ({"gain_db": GAIN_DB[0], "serves": SERVES}, "the sizes disagree.* serves is 2 x 3 x 5"),
    ({"gain_db": GAIN_DB, "serves": SERVES * 2}, r"serves\[0, 0, 1\] .* = 2 should be 0 or 1"),
    ({"R": R, "rician_k_db": RICIAN_DB, "los": LOS[..., :2]}, "the sizes disagree.* los is 2 x 3 x 5 x 2"),
    (WITH_SIGHT | {"los": changed(LOS, (1, 2, 0), 0)}, r"los\[1, 2, 0, :\] .* is zero"),
    (WITH_SIGHT | {"rician_k_db": changed(RICIAN_DB, (0, 0, 1), np.nan)}, r"rician_k_db\[0, 0, 1\]"),
]


@pytest.mark.parametrize(("arrays", "text"), REFUSED)
def test_a_refusal_names_the_array_and_the_index(save, arrays, text):
    with pytest.raises(BadInput, match=f"^channel.setups .*{text}"):
        described(save("npz", **arrays))


def test_a_refusal_has_the_index_in_the_books_order(save):
    with pytest.raises(BadInput, match=r"R\[:, :, 2, 3, 1\] \(set-up 1, BS 2, UE 3\) is not Hermitian"):
        described(save("v5.mat", R=changed(BOOK["R"], (0, 1, 2, 3, 1), 1.0)), "book")
    with pytest.raises(BadInput, match=r"pilotIndex\[1, 0\] .* = 0 is out of range.* count from 1"):
        described(save("v5.mat", **BOOK | {"pilotIndex": PILOT.T}), "book")


def test_a_file_that_cannot_be_read_is_named_by_its_key(tmp_path):
    (tmp_path / "s.npz").write_text("-90, -95")
    with pytest.raises(BadInput, match=r"^channel\.setups: .* is not a \.npy"):
        described(tmp_path / "s.npz")
