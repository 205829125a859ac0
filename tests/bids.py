"""A simulated log whose click rates differ by segment and by fields with awkward names."""

import numpy as np
from scipy.special import expit

SEGMENTS = ["fr", "it's", "back\\", "日本", "7"]
VALUES = {
    "campaign": ["101", "102", "'; DROP TABLE bids; --", "nul\0", "nul", "a\nb", "東京", "?"],
    'is "new", */ --': ["true", "false"],
    "prediction": ["ios", "android", "IOS"],
}


def bids(rows, seed=0):
    """Arguments for `observe` and `partial_fit`."""
    rng, truth = np.random.default_rng(seed), np.random.default_rng(99)
    spreads = rng.normal(0, 1, rows)
    log_odds, columns = spreads - 2, {}
    for name, values in {"": SEGMENTS, **VALUES}.items():
        codes = rng.integers(len(values), size=rows)
        levels, tilts = truth.normal(0, [[0.7], [0.3]], (2, len(values)))
        log_odds = log_odds + levels[codes] + tilts[codes] * spreads
        columns[name] = [values[code] for code in codes]
    labels = 1.0 * (rng.random(rows) < expit(log_odds))
    segments = columns.pop("")
    return {"scores": expit(spreads - 2), "labels": labels, "segments": segments, "fields": columns}


def requests(rows, seed=0):
    """Scores, segments and fields, with names that are unseen or missing, in some rows all."""
    rng = np.random.default_rng(seed)
    scores = np.append([0, 1, 1e-300], expit(rng.normal(-2, 3, rows - 3)))

    def column(values):
        codes = rng.integers(len(values) + 2, size=rows - 2)
        return [*([*values, "unseen", None][code] for code in codes), "unseen", None]

    return scores, column(SEGMENTS), {name: column(values) for name, values in VALUES.items()}
