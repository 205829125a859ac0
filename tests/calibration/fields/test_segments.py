import numpy as np
import pytest
from scipy.special import expit, logit

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.config import ModelConfig
from tests.calibration.support import METHODS, PROBES, Store, clicks, delta, in_batches, size

MIDDLE = PROBES[10:30]


def shifted(by):
    return expit(logit(MIDDLE) + by)


def teach(calibrator, random, name, shift, rows, batches=1):
    stream = clicks(random, rows, lambda x: x + shift)
    return in_batches(calibrator, batches, *stream, segments=np.full(rows, name))


@pytest.mark.parametrize("method", METHODS)
def test_large_segments_get_their_own_curves_though_they_come_in_turn(random, method):
    calibrator = teach(Calibrator(method), random, "high", 0.7, 200_000, batches=8)
    teach(calibrator, random, "low", -0.7, 200_000, batches=8)
    np.testing.assert_allclose(calibrator.predict(MIDDLE, "high"), shifted(0.7), rtol=0.15)
    np.testing.assert_allclose(calibrator.predict(MIDDLE, "low"), shifted(-0.7), rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_thin_segment_stays_near_the_overall_curve_and_an_unseen_one_on_it(random, method):
    calibrator = teach(Calibrator(method), random, "large", 0.5, 50_000)
    calibrator.partial_fit([0.05] * 5, [0] * 5, segments="thin")
    overall = calibrator.predict(MIDDLE)
    assert (calibrator.predict(MIDDLE, "thin") < overall).all()
    np.testing.assert_allclose(calibrator.predict(MIDDLE, "thin"), overall, rtol=0.15)
    np.testing.assert_array_equal(calibrator.predict(MIDDLE, "unseen"), overall)


def test_segments_of_real_labels_learn_their_own_shapes(random):
    x, flat = random.uniform(0, 100, 40_000), random.random(40_000) < 0.3
    calibrator = Calibrator(score_type="real", label_type="real")
    calibrator.fit(
        x, random.normal(np.where(flat, 500, 10 * x), 100), segments=np.where(flat, "flat", "steep")
    )
    np.testing.assert_allclose(
        calibrator.predict([20, 80, 20, 80], ["flat"] * 2 + ["steep"] * 2),
        [500, 500, 200, 800],
        atol=15,
    )


def test_each_row_is_predicted_by_its_own_segment(random):
    calibrator = teach(teach(Calibrator(), random, "a", 1, 5000), random, "b", -1, 5000)
    names = [["b", None, "a", "unseen"][row % 4] for row in range(PROBES.size)]
    expected = [calibrator.curve(name)(score) for name, score in zip(names, PROBES, strict=True)]
    np.testing.assert_array_equal(calibrator.predict(PROBES, names), expected)


def test_old_and_new_segments_alike_follow_a_common_shift(random):
    calibrator = Calibrator()
    for shift, shares in ((0, [0.5, 0.5, 0]), (1, [0.47, 0.47, 0.06])):
        segments = random.choice(["a", "b", "new"], 200_000, p=shares)
        in_batches(
            calibrator, 10, *clicks(random, 200_000, lambda x, by=shift: x + by), segments=segments
        )
    for name in ("a", "new"):
        np.testing.assert_allclose(calibrator.predict(MIDDLE, name), shifted(1), rtol=0.12)


def test_a_refit_touches_only_the_segments_that_changed(random):
    config, store = ModelConfig(), Store()
    store.refit(
        config,
        [delta(config, *clicks(random, 100_000), segments=(np.arange(100_000) % 1000).astype(str))],
    )
    assert len(store.curves.segment_names) == 1000
    assert max(size(store.states[name]) for name in store.curves.segment_names) < 5000
    before = store.curves.curve("5")(MIDDLE)
    result = store.refit(
        config, [delta(config, *clicks(random, 5000, lambda x: x + 1), segments="7")]
    )
    assert {name for name in result.states if name.isdigit()} == {"7"}
    assert sum(size(record) for record in result.curves.values() if record) < 10_000
    assert not np.array_equal(store.curves.curve("5")(MIDDLE), before)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("increasing", [True, False])
def test_segment_order_holds_at_every_score_against_the_data(random, method, increasing):
    order = [["a", "b"], ["b", "c"], ["unseen", "a"]]
    calibrator = Calibrator(method, increasing=increasing, segment_order=order)
    for name, truth in {
        "a": lambda x: 2 * x + 3,
        "b": lambda x: x / 2 - 1.5,
        "c": lambda x: x - 0.5,
    }.items():
        scores, labels = clicks(random, 20_000, truth)
        calibrator.partial_fit(scores if increasing else 1 - scores, labels, segments=name)
    scores = expit(np.linspace(-20, 20, 20_001))
    predictions = np.array([calibrator.predict(scores, name) for name in ("unseen", "a", "b", "c")])
    assert (np.diff(predictions, axis=0) >= -1e-15).all()
    assert (np.diff(predictions, axis=1) * (1 if increasing else -1) >= 0).all()


def test_a_thin_segment_gives_way_and_is_freed_with_the_order(random):
    calibrator = teach(teach(Calibrator(), random, "large", 0, 100_000), random, "thin", -1, 3000)
    free = calibrator.predict(MIDDLE, "thin")
    calibrator.set_params(segment_order=[["large", "thin"]])
    np.testing.assert_allclose(calibrator.predict(MIDDLE, "thin"), MIDDLE, rtol=0.1)
    calibrator.set_params(segment_order=None)
    np.testing.assert_allclose(calibrator.predict(MIDDLE, "thin"), free)
