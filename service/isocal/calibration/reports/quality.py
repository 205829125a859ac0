"""A model's partition and quality, ready for JSON."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.partition import locate
from isocal.calibration.methods.points import Points
from isocal.calibration.quality.ripeness import Ripeness
from isocal.calibration.quality.statistics import (
    FEWEST_OBSERVATIONS,
    Effect,
    effect_of,
    gain_with_margin,
    mean_interval,
)
from isocal.calibration.quality.totals import (
    LABEL,
    LOG_LOSS,
    PREDICTION,
    SQUARED_ERROR,
    TOTALS,
    WEIGHT,
    Scorecard,
)
from isocal.calibration.quality.traffic import Traffic
from isocal.calibration.record import OVERALL, RESERVED, Floats, Record, part
from isocal.calibration.released.upgrade import overall_of
from isocal.calibration.scales import mid_ranks
from isocal.calibration.state import Overall
from isocal.calibration.sums.cells import Cells, sum_by
from isocal_solvers import isotonic

_RELIABILITY_POINTS = 10
_ROUNDING = 1e-9  # A smaller gain means that the curve has not yet left the raw scores.


class Block(TypedDict):
    """Neighbouring cells that the solver joins. The scores are the means of its end cells."""

    lowest_score: float
    highest_score: float
    cells: int
    weight: float
    mean_label: float
    mean_prediction: float | None


class PartitionReport(TypedDict):
    """The solver's blocks by score. For `trend`, a block runs from one knot to the next."""

    method: str
    algorithm: str
    cells: int
    blocks: list[Block]


class ReliabilityPoint(TypedDict):
    """About a tenth of the weight, with a 95% interval for its mean label."""

    predicted: float
    observed: float
    lower: float
    upper: float
    weight: float


class Losses(TypedDict):
    """Weighted means. For real labels, `brier` is the mean squared error."""

    weight: float
    log_loss: float | None
    brier: float | None
    predicted_over_observed: float | None
    mean_label: float | None
    mean_prediction: float | None


class Quality(Losses):
    """brier = miscalibration - discrimination + uncertainty."""

    miscalibration: float | None
    discrimination: float | None
    uncertainty: float | None
    calibration_error: float | None
    reliability: list[ReliabilityPoint]


class Verdict(TypedDict):
    """Whether calibrating has helped, over all time.

    `gain` is the share of the baseline's loss that was saved, and `margin` half of its 95%
    interval. Both are null while it is too `early` to tell. Where raw scores are no prediction of
    the label, the baseline is the average label.
    """

    effect: Effect | Literal["early"]
    gain: float | None
    margin: float | None
    loss: Literal["log_loss", "brier"]
    baseline: Literal["raw", "average"]


class Comparison(TypedDict):
    raw: Quality
    calibrated: Quality
    verdict: Verdict


class Interval(TypedDict):
    """The observations whose event time, in Unix seconds, is from `start` up to `end`."""

    start: int
    end: int
    raw: Losses
    calibrated: Losses


class QualityReport(Comparison):
    """Each observation is scored by the curve from before it. `approximate` names figures."""

    segments: dict[str, Comparison]
    over_time: list[Interval]
    approximate: dict[str, str]


def partition_report(
    config: ModelConfig, parts: Mapping[str, Record], segment: str | None = None
) -> PartitionReport:
    """Describe a model's partition. A segment has none, so it gets its isotonic blocks."""
    record = parts.get(segment or OVERALL)
    traffic = Traffic.from_record(config, record, overall=segment is None)
    points = Points.of(traffic.cells, bounded=config.label_type == "probability")
    return {
        "method": config.method,
        "algorithm": METHODS[config.method].algorithm,
        "cells": len(traffic.cells),
        "blocks": _blocks(config, points, record) if record and len(points) else [],
    }


def quality_report(
    config: ModelConfig, parts: Mapping[str, Record], segment: str | None = None
) -> QualityReport:
    """Report on a model and its segments, or on one segment. `parts` needs only their states."""
    overall = overall_of(config, parts)
    ripeness = overall.ripeness
    names = [segment] if segment else sorted(n for n in parts if n and not n.startswith(RESERVED))
    segments = {name: Traffic.from_record(config, parts[name], overall=False) for name in names}
    by_cell = "Observations with nearly equal predictions are pooled."
    approximate = dict.fromkeys(
        ["miscalibration", "discrimination", "calibration_error", "reliability"], by_cell
    )
    totals = ["log_loss", "brier", "predicted_over_observed"]
    if config.binning != "exact":
        by_mean = "Within a batch, each score is taken to be its cell's mean."
        approximate |= dict.fromkeys(totals, by_mean)
    if not ripeness.is_complete:
        by_share = "An impression counts for the share of its clicks that has had time to come."
        approximate |= {name: f"{approximate.get(name, '')} {by_share}".strip() for name in totals}

    def compared(traffic: Traffic) -> Comparison:
        end = overall.traffic.lifetime[1]
        share = ripeness.share_of_counts(*(count - end for count in traffic.lifetime))
        # Large weights are not more evidence.
        count_per_weight = min(_ratio(end, overall.traffic.raw.totals[WEIGHT]) or 0.0, 1.0)
        return _comparison(config, traffic, share, count_per_weight)

    if segment:
        own = compared(segments[segment])
        return {**own, "segments": {}, "over_time": [], "approximate": approximate}
    return {
        **compared(overall.traffic),
        "segments": {name: compared(own) for name, own in segments.items() if len(own.raw.cells)},
        "over_time": _intervals(config, overall, ripeness),
        "approximate": approximate,
    }


def _blocks(config: ModelConfig, points: Points, state: Record) -> list[Block]:
    stored, curve = part("partition", state), part("curve", state)
    if stored:
        keys = stored["knots" if "knots" in stored else "blocks"]
        starts = np.union1d(locate(keys, points.keys), [0])
    else:
        starts = isotonic(points.means, points.weights, increasing=config.increasing).partition
    ends = np.append(starts[1:], len(points))
    predictions = Curve.from_record(curve)(points.scores) if curve else np.full(len(points), np.nan)
    sums = points.sums(np.repeat(np.arange(starts.size), ends - starts), points.means, predictions)
    return [
        {
            "lowest_score": float(points.scores[start]),
            "highest_score": float(points.scores[end - 1]),
            "cells": int(end - start),
            "weight": weight,
            "mean_label": label / weight,
            "mean_prediction": _ratio(prediction, weight),
        }
        for start, end, (weight, label, prediction) in zip(
            starts, ends, sums.T.tolist(), strict=True
        )
    ]


def _raw_predicts(config: ModelConfig) -> bool:
    """Whether raw scores can be compared with labels: real ones cannot with probabilities."""
    return config.scores_are_predictions or config.label_type == "real"


def _comparison(
    config: ModelConfig, traffic: Traffic, share: float, count_per_weight: float
) -> Comparison:
    predicts = _raw_predicts(config)
    raw = _quality(config, traffic.raw.matured(share), predicts, increasing=config.increasing)
    calibrated = _quality(config, traffic.calibrated.matured(share), True, increasing=True)
    verdict = _verdict(config, raw, calibrated, calibrated["weight"] * count_per_weight)
    return {"raw": raw, "calibrated": calibrated, "verdict": verdict}


def _verdict(config: ModelConfig, raw: Quality, calibrated: Quality, count: float) -> Verdict:
    verdict: Verdict = {
        "effect": "early",
        "gain": None,
        "margin": None,
        "loss": "log_loss" if config.scores_are_predictions else "brier",
        "baseline": "raw" if _raw_predicts(config) else "average",
    }
    loss = calibrated[verdict["loss"]]
    baseline = raw[verdict["loss"]] if _raw_predicts(config) else calibrated["uncertainty"]
    if loss is None or not baseline or count < FEWEST_OBSERVATIONS:
        return verdict
    # Sums do not keep the variance of a row's gain. If the better of the two predictions is right,
    # it follows from the mean gain: twice that for log loss, and that times four times the labels'
    # noise for squared error.
    factor = 2 if verdict["loss"] == "log_loss" else 4 * min(loss, baseline)
    gain, margin = gain_with_margin(loss, baseline, factor * abs(baseline - loss) / count)
    if _ROUNDING <= abs(gain) < math.inf:
        verdict.update({"effect": effect_of(gain, margin, count), "gain": gain, "margin": margin})
    return verdict


def _intervals(config: ModelConfig, overall: Overall, ripeness: Ripeness) -> list[Interval]:
    history, traffic = overall.history, overall.traffic
    intervals: list[Interval] = []
    for key, totals in zip(history.keys.tolist(), history.totals.T, strict=True):
        start, end = key << history.shift, key + 1 << history.shift
        share = 1.0 if ripeness.is_complete else ripeness.share_between(start, end)
        raw = traffic.raw.matured_totals(totals[: len(TOTALS)], share)
        calibrated = traffic.calibrated.matured_totals(totals[len(TOTALS) :], share)
        intervals.append(
            {
                "start": start,
                "end": end,
                "raw": losses_of(config, raw, _raw_predicts(config)),
                "calibrated": losses_of(config, calibrated),
            }
        )
    return intervals


def losses_of(config: ModelConfig, totals: Floats, predicts: bool = True) -> Losses:
    weight = float(totals[WEIGHT])
    scored = predicts and weight > 0
    return {
        "weight": max(weight, 0.0),
        "log_loss": _ratio(totals[LOG_LOSS], weight)
        if scored and config.label_type != "real"
        else None,
        "brier": _ratio(max(totals[SQUARED_ERROR], 0), weight) if scored else None,
        "predicted_over_observed": _ratio(totals[PREDICTION], totals[LABEL]) if scored else None,
        "mean_label": _ratio(totals[LABEL], weight) if weight > 0 else None,
        "mean_prediction": _ratio(totals[PREDICTION], weight) if scored else None,
    }


def _quality(config: ModelConfig, card: Scorecard, predicts: bool, *, increasing: bool) -> Quality:
    """Split the Brier score as Dimitriadis, Gneiting and Jordan do, by isotonic recalibration."""
    quality: Quality = {
        **losses_of(config, card.totals, predicts),
        "miscalibration": None,
        "discrimination": None,
        "uncertainty": None,
        "calibration_error": None,
        "reliability": [],
    }
    points = _scored_points(card.cells, bounded=config.label_type == "probability")
    if quality["weight"] <= 0 or not len(points):
        return quality
    shares = points.weights / points.weights.sum()
    recalibrated = isotonic(points.means, points.weights, increasing=increasing).fitted
    uncertainty = quality["uncertainty"] = card.label_variance
    discrimination = min(float(shares @ (recalibrated - shares @ points.means) ** 2), uncertainty)
    quality["reliability"] = _reliability(points, uncertainty - discrimination)
    if (brier := quality["brier"]) is not None:
        # Pooling hides a little discrimination, which must not show as negative miscalibration.
        discrimination = max(discrimination, uncertainty - brier)
        quality["miscalibration"] = max(brier - uncertainty + discrimination, 0.0)
        quality["calibration_error"] = sum(
            point["weight"] * abs(point["observed"] - point["predicted"])
            for point in quality["reliability"]
        ) / float(points.weights.sum())
    quality["discrimination"] = discrimination
    return quality


def _scored_points(cells: Cells, *, bounded: bool) -> Points:
    """Move each late click whose impression was scored by another curve to the nearest weight."""
    weighted = np.flatnonzero(cells.sums[0] > 0)
    if weighted.size in (0, len(cells)):
        return Points.of(cells, bounded=bounded)
    nearest = np.rint(np.interp(cells.keys, cells.keys[weighted], np.arange(weighted.size)))
    sums = sum_by(nearest.astype(np.int64), cells.sums, weighted.size)
    return Points.of(Cells(cells.grid, cells.keys[weighted], sums, cells.shift), bounded=bounded)


def _reliability(points: Points, noise_variance: float) -> list[ReliabilityPoint]:
    groups = np.minimum(mid_ranks(points.weights) * _RELIABILITY_POINTS, _RELIABILITY_POINTS - 1)
    sums = points.sums(groups.astype(np.int64), points.scores, points.means)
    reliability: list[ReliabilityPoint] = []
    for weight, score, label in sums.T.tolist():
        if weight > 0:
            observed = label / weight
            lower, upper = mean_interval(observed, weight, noise_variance, is_rate=points.bounded)
            reliability.append(
                {
                    "predicted": score / weight,
                    "observed": observed,
                    "lower": lower,
                    "upper": upper,
                    "weight": weight,
                }
            )
    return reliability


def _ratio(numerator: float, denominator: float) -> float | None:
    ratio = float(numerator) / float(denominator) if denominator else math.nan
    return ratio if math.isfinite(ratio) else None
