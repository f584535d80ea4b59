"""`airbed channels`."""

import re
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from airbed.cli.channels import channels
from airbed.report import gain_map
from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels

AXES = "drop,bs,ue,bs_ant,ue_ant"


@pytest.fixture
def path(tmp_path):
    """Links of −100 dB, but for one of −80 dB and a UE with none."""
    H = np.full((2, 3, 5, 4, 1), 1e-5j)
    H[:, 1, 2] = 1e-4
    H[:, :, 4] = 0
    np.savez(tmp_path / 'a "$cene$".npz', h=H, positions=np.ones((5, 3)))
    return tmp_path / 'a "$cene$".npz'


def test_without_axes_it_lists_the_file(path, capsys):
    channels(path)
    assert "h: complex, 2 x 3 x 5 x 4 x 1\n  positions: real, 5 x 3" in capsys.readouterr().out


def test_it_shows_what_was_read_and_a_table_that_reads_the_same(path, tmp_path, capsys):
    sets = ["channel.gain_db=3", "channel.index={drop=1}", "channel.pick_bs=[1,0]"]
    channels(path, axes=AXES, link="uplink", sets=sets, plot=tmp_path / "gains.png")
    out, err = capsys.readouterr()
    rows = dict(re.findall(r"^(\S.*?)  +(.*)$", out, re.MULTILINE))
    assert list(rows.values())[:5] == ["2", "5", "4", "1", "1"]
    assert rows["link gain"] == "-97 to -77 dB, median -97 dB"
    assert rows["link SNR"].startswith("28 to 48 dB, median 28 dB")
    assert rows["empty"] == "2 of 10 links, 1 of 5 UEs"
    assert "1 of 5 UEs in every drop" in err
    assert (tmp_path / "gains.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "pasted.toml").write_text(out[out.index("[channel]") :])
    channels(tmp_path / "pasted.toml")
    assert capsys.readouterr().out == out


def test_it_never_fills_in_the_direction(path, capsys):
    channels(path, axes=AXES)
    out = capsys.readouterr().out
    assert tomllib.loads(out[out.index("[channel]") :]) == {"channel": {"file": str(path), "axes": AXES}}


def test_it_shows_a_file_of_more_ues_than_a_run_can_have(tmp_path, capsys):
    np.save(tmp_path / "h.npy", np.full((2, 10_001), 1e-5j))
    channels(tmp_path / "h.npy", axes="bs,ue", link="uplink")
    out, err = capsys.readouterr()
    assert "10001" in out and "channel.pick_ues" in err


def test_it_shows_its_table_and_then_what_a_run_would_refuse(tmp_path, capsys):
    np.save(tmp_path / "h.npy", np.full((2, 2, 3), 1j) * [[[0]], [[1]]])
    channels(tmp_path / "h.npy", axes="drop,bs,ue", link="uplink")
    out, err = capsys.readouterr()
    assert "1 of 2 drops" in out
    assert "A run would be refused. channel.file is all zero" in err
    assert "A run would be refused. The gains" in err
    sets = ["channel.skip_empty_drops=true", "channel.accept=snr"]
    channels(tmp_path / "h.npy", axes="drop,bs,ue", link="uplink", sets=sets)
    out, err = capsys.readouterr()
    assert re.search("left out +1 empty drop", out)
    assert not err


def test_a_plot_cannot_overwrite_the_channels(path):
    with pytest.raises(BadInput, match=r"ends in \.png"):
        channels(path, axes=AXES, plot=path)


@pytest.mark.parametrize(("cells", "row"), [(500, [-97, -97, -77, -97, 0]), (3, [-97, -79.967, 0])])
def test_the_plot_holds_the_mean_gains(path, monkeypatch, cells, row):
    monkeypatch.setattr(gain_map, "_MOST_CELLS", cells)
    with FileChannels(ChannelFile(str(path), axes=AXES, link="uplink")) as file:
        (image,) = gain_map.draw(file, 3).axes[0].images
    assert_allclose(image.get_array()[1].filled(0), row, atol=1e-3)
