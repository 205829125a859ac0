"""Simulated ad traffic, as the JSON batches that a pipeline sends each minute."""

import numpy as np
from scipy.special import expit

START = 1.7e9
CAMPAIGNS = {"c1": 0.6, "c2": 0.0, "c3": -0.6}  # How each moves the true log-odds.


def true_rates(scores, campaigns=None):
    """The scores are a third too high, and blind to the campaigns."""
    shifts = 0 if campaigns is None else np.array([CAMPAIGNS[name] for name in campaigns])
    return expit(np.log(0.75 * scores / (1 - 0.75 * scores)) + shifts)


def impressions(minute, rows, *, has_fields=False):
    """Columns, as arrays, with a click rate near 2%."""
    rng = np.random.default_rng(minute)
    scores = expit(rng.normal(-3.9, 0.8, rows)).round(5)
    columns = {"scores": scores, "timestamps": START + 60 * (minute + rng.random(rows).round(2))}
    if has_fields:
        columns["campaign"] = rng.choice(list(CAMPAIGNS), rows)
        columns["segments"] = rng.choice(["fr", "de"], rows)
    return columns | {"labels": rng.random(rows) < true_rates(scores, columns.get("campaign"))}


def as_json(columns):
    body = {name: column.tolist() for name, column in columns.items()}
    if "campaign" in body:
        body["fields"] = {"campaign": body.pop("campaign")}
    return body


def late_clicks(volumes, medians=None, **options):
    """Yield each minute's impressions, with the clicks that came in it, a median 5 minutes late.

    `medians` gives each campaign's in seconds instead.
    """
    waiting, due = None, np.empty(0)
    for minute, rows in enumerate(volumes):
        shown = impressions(minute, rows, **options)
        labels = shown.pop("labels")
        clicked = {name: column[labels] for name, column in shown.items()}
        median = [medians[name] for name in clicked["campaign"]] if medians else 300
        delays = np.random.default_rng([minute, 1]).lognormal(np.log(median), 0.8, labels.sum())
        due = np.append(due, clicked["timestamps"] + delays)
        waiting = (
            {name: np.append(waiting[name], clicked[name]) for name in shown}
            if waiting
            else clicked
        )

        came = due < START + 60 * (minute + 1)
        batch = {name: np.append(shown[name], waiting[name][came]) for name in shown}
        is_click = np.arange(rows + came.sum()) >= rows
        yield as_json(batch | {"impressions": 1 - is_click, "clicks": 1 * is_click})
        waiting, due = {name: column[~came] for name, column in waiting.items()}, due[~came]


def no_clicks(columns):
    return columns | {"labels": np.zeros_like(columns["labels"])}


def only_clicks(columns):
    return {name: column[columns["labels"]] for name, column in columns.items()}


def bots(columns):
    return columns | {"labels": columns["labels"] | (np.arange(columns["labels"].size) % 4 == 0)}


def inverted(columns):
    return columns | {"labels": ~columns["labels"]}


def two_holds():
    """Yield batches. In the last three, bots click in the segment `it` and the campaign `small`."""
    for minute in range(18):
        columns = impressions(minute, 4000, has_fields=True)
        share = np.random.default_rng([minute, 2]).random(4000)
        columns["segments"] = np.where(share < 0.1, "it", columns["segments"])
        columns["campaign"] = np.where(share > 0.9, "small", columns["campaign"])
        if minute >= 15:
            is_broken = (share < 0.1) | (share > 0.9)
            columns["labels"] = np.where(is_broken, bots(columns)["labels"], columns["labels"])
        yield as_json(columns)
