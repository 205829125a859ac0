import pickle

import numpy as np
import pytest
from scipy.special import expit, logit

from benchmarks.fields import accuracy, intervals, peers
from benchmarks.fields.streams import SIMULATED, simulate
from benchmarks.pipelines.simulation import START
from isocal import Calibrator
from isocal.calibration.config import ModelConfig
from isocal.calibration.learning import tidying
from tests.calibration.support import METHODS, PROBES, Store, clicks, delta

MIDDLE = PROBES[15:30]


def log(random, rows, shifts):
    """`shifts` has each field's shift for each of its values."""
    fields = {name: random.integers(0, len(own), rows) for name, own in shifts.items()}
    total = sum(np.array(own)[fields[name]] for name, own in shifts.items())
    return *clicks(random, rows, lambda x: x + total), fields


def taught(random, shifts, calibrator=None, batches=10, rows=20_000):
    calibrator = calibrator or Calibrator()
    for _ in range(batches):
        scores, labels, fields = log(random, rows, shifts)
        calibrator.partial_fit(scores, labels, fields=fields)
    return calibrator


def shift(calibrator, **fields):
    return np.mean(logit(calibrator.predict(MIDDLE, fields=fields)) - logit(MIDDLE))


@pytest.mark.parametrize("method", METHODS)
def test_effects_add_up_and_unknown_values_fall_back(random, method):
    calibrator = taught(random, {"site": [-0.5, 0, 0.5], "device": [-0.3, 0.3]}, Calibrator(method))
    assert shift(calibrator, site=2, device=1) == pytest.approx(0.8, abs=0.1)
    assert shift(calibrator, site=0, device=1) == pytest.approx(-0.2, abs=0.1)
    for unknown in ({}, {"site": None}, {"site": "new"}, {"other": "x"}):
        assert shift(calibrator, device=0, **unknown) == shift(calibrator, device=0)
    assert shift(calibrator, device=0) == pytest.approx(-0.3, abs=0.12)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_a_field_that_is_left_out_counts_as_its_usual_mix(random, missing):
    calibrator = Calibrator()
    for _ in range(20):
        scores, labels, fields = log(random, 20_000, {"site": [0, 0], "device": [0, 0, 0, 1]})
        fields["device"] = np.where(random.random(20_000) < missing, None, fields["device"])
        calibrator.partial_fit(scores, labels, fields=fields)
    truth = (3 * MIDDLE + expit(logit(MIDDLE) + 1)) / 4
    assert calibrator.predict(MIDDLE, fields={"site": 0}) == pytest.approx(truth, rel=0.07)
    assert shift(calibrator, site=0, device=0) == pytest.approx(0, abs=0.07)
    assert shift(calibrator, site=0, device=3) == pytest.approx(1, abs=0.07)


def test_nested_fields_do_not_correct_one_error_twice(random):
    calibrator = Calibrator()
    for _ in range(3):
        campaigns = random.integers(0, 20, 50_000)
        batch = clicks(random, 50_000, lambda x, own=campaigns: x + np.where(own < 10, -0.6, 0.6))
        calibrator.partial_fit(
            *batch, fields={"campaign": campaigns, "advertiser": campaigns // 10}
        )
    assert shift(calibrator, campaign=15, advertiser=1) == pytest.approx(0.6, abs=0.08)
    assert shift(calibrator, campaign="new", advertiser=0) == pytest.approx(-0.6, abs=0.1)


def test_a_field_that_means_nothing_shrinks_away_and_ranks_last(random):
    calibrator = taught(random, {"noise": [0] * 200, "site": [-0.4, 0.4]})
    assert np.std([shift(calibrator, noise=value) for value in range(200)]) < 0.02
    assert [field["name"] for field in calibrator.fields()["fields"]] == ["site", "noise"]


def test_an_effect_follows_its_own_jump(random):
    calibrator = taught(random, {"site": [0] * 10})
    taught(random, {"site": [1] + [0] * 9}, calibrator, batches=4)
    assert shift(calibrator, site=0) == pytest.approx(1, abs=0.15)
    assert shift(calibrator, site=1) == pytest.approx(0, abs=0.1)


def test_predictions_are_monotone_though_a_value_runs_the_other_way(random):
    sites = random.integers(0, 2, 100_000)
    batch = clicks(random, 100_000, lambda x: np.where(sites, x, -6 - x))
    calibrator = Calibrator().fit(*batch, fields={"site": sites})
    for site in (0, 1):
        predictions = calibrator.predict(expit(np.linspace(-12, 5, 5000)), fields={"site": site})
        assert (np.diff(predictions) >= 0).all()


@pytest.mark.parametrize("how", ["late", "downsampled", "weighted"])
def test_effects_survive_delay_sampling_and_weights(random, how):
    calibrator, due = Calibrator(), []
    for minute in range(30):
        scores, labels, fields = log(random, 8000, {"site": [-0.5, 0, 0.5]})
        rows = {"scores": scores, "timestamps": np.full(8000, START + 60.0 * minute), **fields}

        def send(columns, chosen, **others):
            columns = {name: column[chosen] for name, column in columns.items()}
            calibrator.partial_fit(fields={"site": columns.pop("site")}, **columns, **others)

        if how == "weighted":
            send(rows | {"labels": labels, "weights": np.full(8000, 250.0)}, slice(None))
        elif how == "downsampled":
            kept = (labels > 0) | (random.random(8000) < 0.2)
            send(rows | {"labels": labels}, kept, negative_sampling_rate=0.2)
        else:
            send(rows | {"labels": 0 * labels}, slice(None))
            late = rows | {"impressions": 0 * labels, "clicks": labels}
            due.append((late, np.where(labels > 0, minute + random.poisson(2, 8000), -1)))
            due = due[-10:]
            columns = {name: np.concatenate([own[name] for own, _ in due]) for name in late}
            send(columns, np.concatenate([when for _, when in due]) == minute)
    for site, expected in enumerate([-0.5, 0, 0.5]):
        assert shift(calibrator, site=site) == pytest.approx(expected, abs=0.1)


def test_the_stalest_values_are_forgotten_and_no_batch_is_refused(random, monkeypatch):
    monkeypatch.setattr(tidying, "MAX_VALUES", 3000)
    monkeypatch.setattr(tidying, "KEPT_VALUES", 2700)
    calibrator = Calibrator()
    for batch in range(12):
        ids = np.where(random.random(4000) < 0.3, -1, 1000 * batch + np.arange(4000) % 1000)
        rows = clicks(random, 4000, lambda x, own=ids: x + (own < 0))
        calibrator.partial_fit(*rows, fields={"id": ids})
    assert 2700 <= calibrator.status()["field_values"]["id"] <= 3000
    assert shift(calibrator, id=-1) == pytest.approx(1, abs=0.15)
    copy = pickle.loads(pickle.dumps(calibrator))
    assert shift(copy, id=-1) == shift(calibrator, id=-1)


def test_a_model_kept_in_memory_equals_one_loaded_for_each_group_of_deltas(random):
    config, deltas, calibrator = ModelConfig(), [], Calibrator()
    for minute in range(40):
        scores, labels, fields = log(random, 1500, {"site": [-0.5, 0, 0.5], "id": [0] * 300})
        labels = 1 - labels if minute in (30, 31) else labels
        common = {"timestamps": START + 60 * minute, "segments": fields["id"] % 2, "fields": fields}
        halves = [{"labels": 0 * labels}, {"impressions": 0 * labels, "clicks": labels}]
        for columns in halves:
            deltas.append(delta(config, scores, **columns, **common))
            calibrator.partial_fit(scores, **columns, **common)
    store = Store()
    for group in np.split(np.array(deltas), [1, 2, 9, 61, 62, 70]):
        store.refit(config, list(group))
    assert calibrator.status()["health"]["held"] > 0
    np.testing.assert_allclose(
        store.predict(PROBES, "1", site=2, id=7),
        calibrator.predict(PROBES, "1", fields={"site": 2, "id": 7}),
        rtol=1e-9,
    )


@pytest.mark.slow
def test_it_beats_ridge_regression_where_tilts_differ():
    stream = simulate(5, rows=100_000, **SIMULATED["Tilts differ"])
    ridge = min(accuracy.loss(stream, peers.ridge(stream, own, 1.0)) for own in (0.01, 0.04))
    assert accuracy.loss(stream, accuracy.ours(stream, [])) < 0.85 * ridge


def test_intervals_cover_the_true_rates():
    lower, upper, _, truth = intervals.replay(simulate(5, rows=100_000, level=0.4))
    assert 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.95


def test_intervals_are_wide_for_a_new_value_and_narrow_with_data(random):
    def width(calibrator, level=0.9, **fields):
        lower, upper = calibrator.predict_interval([0.05], fields=fields, level=level)
        assert lower[0] <= calibrator.predict([0.05], fields=fields)[0] <= upper[0]
        return np.log(upper[0] / lower[0])

    calibrator = taught(random, {"site": np.linspace(-0.8, 0.8, 20)})
    assert width(calibrator, site="new") > 4 * width(calibrator, site=3)
    assert width(calibrator, 0.5, site=3) < width(calibrator, site=3) < width(Calibrator())
    assert np.isfinite(width(calibrator, 1 - 1e-16, site=3))
