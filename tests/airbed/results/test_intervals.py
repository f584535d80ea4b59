import numpy as np
import pytest

from airbed.results.intervals import estimate, repeats_its_draws
from tests.support import job


def test_an_interval_over_setups_covers_the_mean_where_one_over_drops_does_not():
    rng = np.random.default_rng(0)
    setups = np.repeat(np.arange(8), [10] * 7 + [6])
    runs = [rng.normal(size=8)[setups] + 0.3 * rng.normal(size=len(setups)) for _ in range(2000)]

    def covered(by):
        return np.mean([low < 0 < high for _, low, high in (estimate(run, by) for run in runs)])

    assert covered(setups) == pytest.approx(0.95, abs=0.015)
    assert covered(None) < 0.6


@pytest.mark.parametrize(
    ("spec", "repeats"),
    [
        ("drop:ue-0,ue-1@1-,p=0.1", False),
        (" Drop: ue-* @ *, p = .5, independent=False", True),
        ("drop:ue-*@*,p=0.1,independent=True", False),
        ("drop:ue-*@*", False),
        ("drop:ue-*@*,p=0", False),
        ("delay:bs-0@1,ms=150,jitter=100,independent=false", True),
        ("delay:bs-0@1,ms=150,jitter_ms=100,independent=true", False),
        ("delay:bs-0@1,stale=1,p=0.5,independent=false", True),
        ("delay:bs-0@1,ms=250", False),
        ("pause:bs-0@1,after=2", False),
    ],
)
def test_a_fault_repeats_its_draws_if_it_is_random_and_not_independent(spec, repeats):
    assert job(faults=[spec]).plan.faults.faults
    assert repeats_its_draws(spec) is repeats
