"""Pipelines that leave a model in each state that the dashboard must show."""

import numpy as np
from scipy.special import expit

from tests.api import pipelines
from tests.api.pipelines import START, as_json, impressions

HEALTHY = range(15)


def play(model, minutes, fault=lambda columns: columns, **options):
    """Send 4,000 impressions a minute. Each of the first and the last is a version by itself."""
    for minute in minutes:
        wait = minute in (minutes[0], minutes[-2], minutes[-1])
        model.observe(**as_json(fault(impressions(minute, 4000, **options))), wait=wait)


def bots_in_france(columns):
    attacked = pipelines.bots(columns)["labels"] & (columns["segments"] == "fr")
    return columns | {"labels": columns["labels"] | attacked}


def click_late(model, minutes, stalled_from=None):
    for minute, batch in enumerate(pipelines.late_clicks([3000] * minutes)):
        rows = slice(3000 if stalled_from and minute >= stalled_from else None)
        columns = {name: column[rows] for name, column in batch.items()}
        model.observe(**columns, wait=minute in (0, minutes - 2, minutes - 1))


def rare_clicks(model, rate=1e-5):
    rng = np.random.default_rng(0)
    scores = rate * np.exp(np.linspace(-1.5, 1.5, 40))
    for hour in range(6):
        model.observe(
            scores=scores.tolist(),
            impressions=[10**6] * scores.size,
            clicks=rng.binomial(10**6, 0.8 * scores).tolist(),
            timestamps=START + 3600 * hour,
        )


def with_fields(model, sites, name="site"):
    """The first site's odds are 3 times its scores', and the second's a third. Colour is noise."""
    rng = np.random.default_rng(0)
    shifts = np.log([3, 1 / 3, *[1] * (len(sites) - 2)])
    for _ in range(3):
        chosen, log_odds = rng.integers(len(sites), size=10_000), rng.normal(-2.5, 0.8, 10_000)
        model.observe(
            scores=expit(log_odds).tolist(),
            labels=(rng.random(chosen.size) < expit(log_odds + shifts[chosen])).tolist(),
            segments=rng.choice(["fr", "de"], chosen.size).tolist(),
            fields={
                name: [sites[index] for index in chosen],
                "colour": rng.choice(["red", "blue"], chosen.size).tolist(),
            },
        )
