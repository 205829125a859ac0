"""Pipelines whose data are correct but untidy, against waiting out the delay and refitting."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import expit, logit, ndtr, rel_entr
from sklearn.isotonic import isotonic_regression

from benchmarks.harness import print_table
from benchmarks.pipelines.simulation import (
    CAMPAIGNS,
    CENTRE,
    SPREAD,
    Pipeline,
    Traffic,
    lognormal,
    play,
)
from isocal import Calibrator

SEEDS = (1000, 1001)
HALF = np.log(0.5)
LATE = Pipeline(delay=lognormal(5))


def halving(of=lambda campaigns: True):
    return lambda minutes, campaigns: HALF * ((minutes >= 150) & of(campaigns))


def stalling(minutes):
    return np.where((minutes >= 150) & (minutes < 190), 190, minutes)


PIPELINES = {
    "Late clicks; traffic rises fourfold": replace(
        LATE, volume=lambda minute: 20_000 if 150 <= minute < 200 else 5000
    ),
    "Conversions 30 minutes late, `half_life` an hour": Pipeline(
        minutes=480, delay=lognormal(30), config={"half_life": 3600.0}, judged_from=300
    ),
    "The click feed stalls for 40 minutes": replace(LATE, delivery=stalling),
    "Last month's log beside live traffic": Pipeline(backfill=range(150, 180)),
    "One campaign halves": Pipeline(
        segmented=True, shift=halving(lambda campaigns: campaigns == 0), grace=range(150, 180)
    ),
    "All halve; one campaign a batch": Pipeline(
        segmented=True, keyed=True, shift=halving(), grace=range(150, 160)
    ),
    "All halve": Pipeline(shift=halving(), grace=range(150, 160)),
    "All halve; late clicks": replace(LATE, shift=halving(), grace=range(150, 180)),
    "All halve; late clicks, one campaign a batch": replace(
        LATE, segmented=True, keyed=True, together=True, shift=halving(), grace=range(150, 180)
    ),
    "One campaign halves; late clicks": replace(
        LATE, segmented=True, shift=halving(lambda campaigns: campaigns == 0), grace=range(150, 180)
    ),
    "Last month's log; late clicks, campaigns": replace(
        LATE, segmented=True, backfill=range(150, 180)
    ),
    "A stall that takes 10 minutes to catch up": replace(
        LATE, delivery=lambda m: np.where((m >= 150) & (m < 200), 190 + (m - 150) / 5, m)
    ),
    "Clicks flushed every 15 minutes": replace(LATE, delivery=lambda m: 15 * np.ceil(m / 15)),
    "Heavy-tailed delays": Pipeline(minutes=480, delay=lognormal(5, 2.0), judged_from=300),
    "The delay doubles": Pipeline(delay=lognormal(lambda m, c: np.where(m < 150, 5, 10))),
    "Delays differ by campaign": Pipeline(
        segmented=True, delay=lognormal(lambda m, c: np.where(c % 2, 2, 10))
    ),
    "Producers up to 10 minutes out of step": replace(LATE, lag=lambda c: 5 * (c % 3)),
    "Daily cycle of traffic": Pipeline(
        minutes=1800,
        volume=lambda minute: 1500 + 1200 * np.sin(2 * np.pi * minute / 1440),
        delay=lognormal(30),
        judged_from=600,
    ),
    "Thin traffic: 100 a minute": replace(LATE, minutes=900, volume=lambda m: 100, judged_from=450),
}


def excess(predictions, rates):
    return (rel_entr(rates, predictions) + rel_entr(1 - rates, 1 - predictions)).mean()


def ours(traffic):
    """Return each judged minute's predicted over true by campaign, the excess loss, and holds."""
    pipeline = traffic.pipeline
    calibrator, ratios, losses, holds = Calibrator(**pipeline.config), [], [], 0
    for minute, predictions, rates in play(traffic, calibrator):
        holds += calibrator.status()["health"]["state"] == "holding"
        if minute >= pipeline.judged_from:
            losses.append(excess(predictions, rates))
            if minute not in pipeline.grace:
                overall = predictions.sum() / rates.sum()
                ratios.append([overall, *(predictions.sum(axis=1) / rates.sum(axis=1))])
    return np.array(ratios), np.mean(losses), holds


def peer(traffic, bins=16):
    """Return the excess loss of each set-up: the wait, the window, and one curve or one a campaign.

    It refits every minute, on bins of scores, which suit it better than single rows do.
    """
    pipeline = traffic.pipeline
    bin_of = (bins * ndtr((logit(traffic.scores) - CENTRE) / SPREAD / 1.3)).astype(int)
    bin_of = bin_of.clip(0, bins - 1)
    centres = np.bincount(bin_of, logit(traffic.scores), bins) / np.bincount(bin_of, None, bins)
    cell = (traffic.minutes.astype(int) * CAMPAIGNS.size + traffic.campaigns) * bins + bin_of
    setups = list(
        product((0, 10, 20, 45, 90, 180), (10, 30, 120, 2000), {False, pipeline.segmented})
    )
    losses = np.zeros(len(setups))
    minutes = range(pipeline.judged_from, pipeline.minutes, 5)
    for minute in minutes:
        shown = cell[traffic.sent_at < minute + 1]
        clicked = cell[traffic.clicked[traffic.click_sent_at < minute + 1]]
        shape = pipeline.minutes, CAMPAIGNS.size, bins
        sums = np.array([np.bincount(own, None, np.prod(shape)) for own in (shown, clicked)])
        sums = sums.reshape(2, *shape)
        scores, _, rates = traffic.probes(minute)
        for index, (wait, window, apart) in enumerate(setups):
            end = max(minute + 1 - wait, 0)
            own = sums[:, max(end - window, 0) : end].sum(axis=1)
            curves = [_isotonic(*one, centres, logit(scores[:200])) for one in _groups(own, apart)]
            losses[index] += excess(np.resize(curves, rates.size), rates)
    return losses / len(minutes)


def _groups(sums, apart):
    return sums.transpose(1, 0, 2) if apart else [sums.sum(axis=1)]


def _isotonic(shown, clicks, centres, x):
    if not clicks.any():
        return expit(x)
    floor = 0.1 * clicks.sum() / shown.sum()
    fitted = isotonic_regression(
        clicks / (shown + 1e-9), sample_weight=shown + 1e-9, y_min=floor, y_max=0.9
    )
    return expit(np.interp(x, centres, logit(fitted)))


def run() -> None:
    rows = []
    for name, pipeline in PIPELINES.items():
        runs = [Traffic(pipeline, seed) for seed in SEEDS]
        ratios, losses, holds = zip(*map(ours, runs), strict=True)
        ratios, theirs = np.vstack(ratios), np.mean([peer(run) for run in runs], axis=0).min()
        spans = [f"{own.min():.2f} to {own.max():.2f}" for own in (ratios[:, 0], ratios[:, 1:])]
        losses = (f"{1e6 * loss:.0f}" for loss in (np.mean(losses), theirs))
        rows.append([name, spans[0], spans[1] if pipeline.segmented else "", *losses, sum(holds)])
    header = ["Pipeline", "Predicted over true", "By campaign", "isocal", "Peer", "Minutes held"]
    print_table("Every judged minute of two runs. Excess log loss is in millionths.", header, rows)
