import numpy as np
import pytest
from scipy import stats

from isocal.calibration.timing import pending
from isocal.calibration.timing.delay import AGES, EDGES, Delay, lived_through

SHAPES = {
    "exponential": stats.expon(scale=300),
    "heavy-tailed": stats.lognorm(2.0, scale=600),
    "narrow": stats.gamma(8, scale=500),
}


def learned(random, shape, flush):
    """Clicks of impressions that have all matured, seen at flushes of a random phase."""
    delays, phases = shape.rvs(20_000, random), random.uniform(0, flush, 20_000)
    most = phases + flush * np.ceil((delays - phases) / flush)
    delay = Delay().learned(most - flush, most, np.ones(most.size), np.full(AGES, most.size), 0)
    none = np.empty(0)
    for _ in range(3):
        delay = delay.learned(none, none, none, np.zeros(AGES), 0)
    return delay


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("flush", [10, 900])
def test_any_shape_is_learned_from_intervals(random, name, flush):
    ages = SHAPES[name].ppf([0.25, 0.5, 0.75, 0.9])
    found = learned(random, SHAPES[name], flush).come_by(ages)
    np.testing.assert_allclose(found, [0.25, 0.5, 0.75, 0.9], atol=0.05)


def test_one_click_at_an_age_only_just_reached_is_no_long_tail(random):
    newest = 40
    exposure = np.r_[np.full(newest, 2000.0), 3.0, np.zeros(AGES - newest - 1)]
    delays = np.append(random.exponential(300, 2000), EDGES[newest] + 1)
    delay = Delay().learned(delays, delays, np.ones(delays.size), exposure, 0)
    assert 0 < delay.shares[newest] < 0.005


def test_the_share_of_ages_passed_equals_a_numerical_mean():
    ages = np.linspace(30, 700, 20_001)
    expected = lived_through(ages, ages).mean(axis=0)
    np.testing.assert_allclose(lived_through(ages[:1], ages[-1:])[0], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["exponential", "heavy-tailed"])
def test_exposure_falls_due_as_its_clicks_would_come(random, name):
    mixture, rows = pending.mixture(learned(random, SHAPES[name], 10)), np.zeros((1, pending.WIDTH))
    paid, owner = 0.0, np.zeros(1, dtype=np.int64)
    for age in [0.0, 60.0, 600.0, 6000.0]:
        arrivals = pending.Arrivals(0.0, mixture, age, age, age)
        paid += arrivals.release(rows, owner, np.zeros(1), np.full(1, 1.0 * (age == 0)))[0]
        assert paid == pytest.approx(SHAPES[name].cdf(age), abs=0.06)
