"""Links may differ in their number of paths, and in nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from airlink.channel_file import ChannelFile
from airlink.errors import BadInput
from channel_server.files.channels import FileChannels
from tests.support import gaussian

AXES = "bs*ue(2),ue_ant,bs_ant,path"


def links(*counts, times=()):
    rng = np.random.default_rng(2)
    return [gaussian(rng, 2, 4, count, *times) for count in counts]


def named(arrays, pattern="link_{:05}_Coeffs"):
    return {pattern.format(n + 1): array for n, array in enumerate(arrays)}


def load(path, variable="link_*_Coeffs", axes=AXES, **keys):
    with FileChannels(ChannelFile(path, variable, axes=axes, link="downlink", **keys)) as file:
        return file.read(0, file.drops)


def summed(arrays):
    return np.array([array.sum(axis=2).conj().T for array in arrays]).reshape(1, 2, 2, 4, 2)


@pytest.mark.parametrize("form", ["npz", "v5.mat", "v73.mat", "h5"])
@pytest.mark.parametrize("counts", [(3, 5, 5, 3), (1, 5, 0, 2), (0, 1, 1, 1)])
def test_each_link_is_the_sum_of_its_own_paths(save, form, counts):
    arrays = links(*counts)
    delays = named([np.arange(count) * 1e-8 for count in counts], "link_{:05}_Delays")
    assert_allclose(load(save(form, **named(arrays), **delays)), summed(arrays))


@pytest.mark.parametrize("form", ["v5.mat", "v73.mat"])
def test_in_cells_and_structs_with_an_empty_one(save, form):
    arrays = links(0, 1, 4, 2)
    cells = np.empty((2, 2), object)
    for n, array in enumerate(arrays):
        cells[divmod(n, 2)] = {"coeff": array if array.size else np.zeros((0, 0))}
    assert_allclose(load(save(form, c=cells), "c{*,*}.coeff", "bs,ue,ue_ant,bs_ant,path"), summed(arrays))


def test_with_snapshots_and_with_one_path_picked(save):
    arrays = links(1, 3, 2, 3, times=(2,))
    path = save("v5.mat", **named(arrays))
    assert_allclose(load(path, axes=f"{AXES},time")[1:], summed([array[..., 1] for array in arrays]))
    third = load(path, axes=f"{AXES},time", index={"path": 2, "time": 0})
    assert_allclose(third, summed([array[:, :, 2:, 0] for array in arrays]))


def test_with_the_imaginary_parts_apart(save):
    arrays = links(1, 3, 2, 3)
    real = named([array.real for array in arrays], "re{}")
    imag = [array.imag for array in arrays]
    assert_allclose(
        load(save("npz", **real, **named(imag, "im{}")), "re*", imag_variable="im*"), summed(arrays)
    )
    with pytest.raises(BadInput, match="of one shape"):
        load(save("npz", **real, **named(imag[::-1], "im{}")), "re*", imag_variable="im*")


@pytest.mark.parametrize(
    ("last", "axes"),
    [
        ((2, 3, 3), AXES),
        ((2, 3, 0), AXES),
        ((2, 4, 3, 2), f"{AXES},time"),
        ((2, 4, 2), "bs*ue(2),ue_ant,bs_ant,subcarrier"),
        ((0, 0), "bs*ue(2),ue_ant,bs_ant,subcarrier"),
        ((2, 4, 6), "bs*ue(2),ue_ant,bs_ant,time(2)*path"),
    ],
)
def test_no_other_axis_is_filled_with_zeros(save, last, axes):
    with pytest.raises(BadInput, match="need one shape"):
        load(save("v5.mat", **named([*links(3, 3, 3), np.ones(last, complex)])), axes=axes)


def test_paths_are_no_frequency_response(save):
    with pytest.raises(BadInput, match="whose delays Airbed does not read"):
        load(save("npz", **named(links(3, 5, 5, 3))), subcarriers=12)
