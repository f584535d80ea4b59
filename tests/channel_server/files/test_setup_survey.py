"""What the survey finds in a file of set-ups, and what it refuses."""

import numpy as np
import pytest

from airlink.errors import BadInput
from tests.setups_rig import GAIN, GAIN_DB, LOS, PILOT, RICIAN_DB, R, changed, job_for, saved

pytestmark = pytest.mark.usefixtures("described_here")
GAINS = {"gain_db": GAIN_DB}


def test_the_typical_gain_is_the_median_over_ues_that_have_a_link(tmp_path):
    gain_db = changed(GAIN_DB, (0, slice(None), slice(2)), -np.inf)
    heard = GAIN.sum(axis=1).ravel()[2:]
    found = job_for(saved(tmp_path, {"gain_db": gain_db})).channels
    assert found.typical_gain == pytest.approx(np.median(heard), rel=0.005, abs=0)


@pytest.mark.parametrize(
    ("arrays", "sets", "name", "text"),
    [
        (GAINS | {"pilots": PILOT}, {}, "unread", "Did you mean pilot?"),
        (GAINS | {"D": GAIN > 0}, {}, "unread", "holds D"),
        (GAINS | {"los": LOS, "rician_k_db": np.maximum(RICIAN_DB, 0)}, {}, "rician", "may be linear"),
        ({"gain_db": changed(GAIN_DB, 1, -np.inf)}, {"channel.realisations": 10}, "empty", "run.drops = 10"),
        ({"gain_db": -GAIN_DB}, {}, "snr", "if they are path losses"),
        ({"gain_db": GAIN * 1e10}, {}, "snr", "If they are linear"),
        ({"gain_db": changed(GAIN_DB, (0, 0, 0), 0)}, {}, "snr", "write -inf for it"),
        ({"R": R * 1e10}, {}, "snr", "divided by the noise in mW, set channel.gain_db = -95"),
        ({"gain_db": 2 * GAIN_DB}, {}, "snr", "10*log10 of a power gain"),
        (
            {"R": R.transpose(3, 4, 1, 2, 0)},
            {"channel.preset": "book"},
            "snr",
            "takes gains that are",
        ),
    ],
)
def test_what_looks_misread_is_refused_unless_it_is_accepted(tmp_path, arrays, sets, name, text):
    path = saved(tmp_path, arrays)
    with pytest.raises(BadInput) as refusal:
        job_for(path, sets)
    assert text in str(refusal.value)
    assert job_for(path, sets | {"channel.accept": [name]}, scheme="ota").channels.drops == 2


def test_an_array_that_is_like_none_of_ours_only_draws_a_warning(tmp_path):
    (warning,) = job_for(saved(tmp_path, GAINS | {"temperature": np.ones(2)})).warnings
    assert "holds temperature" in warning
