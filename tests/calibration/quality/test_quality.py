import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import brier_score_loss, log_loss, mean_squared_error

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.reports.quality import QualityReport
from tests.calibration.support import NOW, clicks, exact, in_batches


def test_the_published_decomposition_of_niamey_is_reproduced(data_dir):
    table = pd.read_csv(data_dir / "niamey_emos.csv")
    raw = Calibrator().fit(table.score, table.label).quality()["raw"]
    assert (round(raw["brier"], 3), round(raw["uncertainty"], 3)) == (0.232, 0.244)
    assert (round(raw["miscalibration"], 4), round(raw["discrimination"], 4)) == (0.0183, 0.0305)


@pytest.mark.parametrize(("binning", "tolerance"), [("exact", 1e-9), ("auto", 2e-3)])
def test_each_batch_is_scored_by_the_curve_from_before_it(random, binning, tolerance):
    segments = random.choice(["a", "b"], 20_000)
    scores, labels = clicks(random, 20_000, lambda x: x + (segments == "a"))
    weights = random.exponential(size=20_000)
    calibrator, served = Calibrator(binning=binning), np.empty(20_000)
    for rows in np.arange(20_000).reshape(8, -1):
        served[rows] = calibrator.predict(scores[rows], segments[rows])
        calibrator.partial_fit(scores[rows], labels[rows], weights[rows], segments=segments[rows])
    report = TypeAdapter(QualityReport).validate_python(calibrator.quality(), strict=True)
    assert ("log_loss" in report["approximate"]) == (binning == "auto")
    for figures, rows in ((report, slice(None)), (report["segments"]["a"], segments == "a")):
        for kind, predictions in (("raw", scores), ("calibrated", served)):
            y, p, w, found = labels[rows], predictions[rows], weights[rows], figures[kind]
            assert found["log_loss"] == pytest.approx(
                log_loss(y, p, sample_weight=w), rel=tolerance
            )
            assert found["brier"] == pytest.approx(
                brier_score_loss(y, p, sample_weight=w), rel=tolerance
            )
            assert found["predicted_over_observed"] == pytest.approx(w @ p / (w @ y), rel=tolerance)
            means = found["mean_label"], found["mean_prediction"]
            assert means == pytest.approx((w @ y / w.sum(), w @ p / w.sum()), rel=tolerance)
            parts = found["miscalibration"] - found["discrimination"] + found["uncertainty"]
            assert parts == pytest.approx(found["brier"])


def test_miscalibration_and_calibration_error_match_the_rows(random):
    scores, labels = clicks(random, 50_000, lambda x: x + 1)
    raw = Calibrator().fit(scores, labels).quality()["raw"]
    recalibrated = IsotonicRegression().fit_transform(scores, labels)
    expected = brier_score_loss(labels, scores) - brier_score_loss(labels, recalibrated)
    assert raw["miscalibration"] == pytest.approx(expected, rel=0.02)
    assert raw["calibration_error"] == pytest.approx(labels.mean() - scores.mean())


def test_overfitting_shows(random):
    report = in_batches(exact(), 10, *clicks(random, 1000)).quality()
    assert report["calibrated"]["log_loss"] > report["raw"]["log_loss"]


def test_reliability_intervals_cover_the_truth_about_as_often_as_they_claim(random):
    reports = [Calibrator("isotonic").fit(*clicks(random, 5000)).quality() for _ in range(40)]
    points = [point for report in reports for point in report["raw"]["reliability"]]
    assert (
        0.91
        < np.mean([point["lower"] <= point["predicted"] <= point["upper"] for point in points])
        < 0.99
    )


def test_quality_over_time_shows_a_shift_in_a_bounded_number_of_intervals(random):
    calibrator = Calibrator("isotonic")
    for hour in range(100):
        calibrator.partial_fit(
            *clicks(random, 1000, lambda x, hour=hour: x + (hour >= 50)),
            timestamps=NOW + 3600 * hour,
        )
    intervals = calibrator.quality()["over_time"]
    assert 20 < len(intervals) <= 48
    assert intervals[0]["start"] <= NOW < intervals[0]["end"]
    assert sum(interval["raw"]["weight"] for interval in intervals) == 100_000
    assert intervals[1]["raw"]["predicted_over_observed"] == pytest.approx(1, abs=0.2)
    assert intervals[-2]["raw"]["predicted_over_observed"] < 0.6


def test_figures_that_are_not_defined_are_none(random):
    assert Calibrator().quality()["raw"]["log_loss"] is None
    assert Calibrator().fit([0.1], [0]).quality()["raw"]["predicted_over_observed"] is None
    x = random.normal(size=500)
    ranked = Calibrator(score_type="real").fit(x, x > 0).quality()
    assert (ranked["raw"]["brier"], ranked["calibrated"]["weight"]) == (None, 0)
    assert ranked["raw"]["discrimination"] == pytest.approx(ranked["raw"]["uncertainty"])
    regression = exact(score_type="real", label_type="real").fit(x, 2 * x).quality()["raw"]
    assert regression["log_loss"] is None
    assert regression["brier"] == pytest.approx(mean_squared_error(2 * x, x))


def test_the_verdict_says_whether_calibrating_has_helped(random):
    def verdict(calibrator, rows, truth):
        return in_batches(calibrator, 10, *clicks(random, rows, truth)).quality()["verdict"]

    assert Calibrator().fit(*clicks(random, 5000)).quality()["verdict"]["effect"] == "early"
    assert verdict(Calibrator(), 20, lambda x: x + 1)["effect"] == "early"
    assert verdict(Calibrator(), 20_000, lambda x: x + 1)["effect"] == "helps"
    assert verdict(Calibrator(), 20_000, lambda x: x)["effect"] == "unclear"
    assert verdict(exact(), 2000, lambda x: x)["effect"] == "hurts"
    ranked = verdict(Calibrator(score_type="real"), 20_000, lambda x: x + 2)
    assert (ranked["effect"], ranked["loss"], ranked["baseline"]) == ("helps", "brier", "average")


@pytest.mark.parametrize("weight", [1, 1000])
def test_the_verdicts_margin_is_near_that_of_the_rows(random, weight):
    scores, labels = clicks(random, 100_000, lambda x: x + 0.3)
    calibrator, served = Calibrator(), np.empty(scores.size)
    for rows in np.arange(scores.size).reshape(20, -1):
        served[rows] = calibrator.predict(scores[rows])
        calibrator.partial_fit(scores[rows], labels[rows], np.full(rows.size, weight))
    raw, calibrated = (-np.log(np.where(labels, p, 1 - p)) for p in (scores, served))
    margin = 1.96 * np.std(raw - calibrated) / np.sqrt(scores.size) / raw.mean()
    verdict = calibrator.quality()["verdict"]
    assert verdict["gain"] == pytest.approx(1 - calibrated.mean() / raw.mean(), rel=0.01)
    assert verdict["margin"] == pytest.approx(margin, rel=0.2)
