"""Simulated ad traffic whose scores are too high, by an amount that drifts."""

import numpy as np

# Each segment's share of the traffic, and its shift in the log-odds of a click.
SEGMENTS = {
    "us": (0.38, 0.1),
    "de": (0.2, -0.25),
    "jp": (0.15, 0.3),
    "fr": (0.12, -0.1),
    "br": (0.1, -0.5),
    "in": (0.05, 0.0),
}
START, HOURS_4 = 1_767_225_600, 14_400
HOSTILE = [
    "<img src=x onerror=alert(1)>",
    "</td><script>alert(1)</script>",
    '"]&model=other#%zz',
    "__proto__",
    "constructor",
    "\u202eright to left",
    "W" * 200,
]


def ad_batch(index, rows=4000):
    rng = np.random.default_rng(index)
    shares, shifts = np.array(list(SEGMENTS.values())).T
    segments = rng.choice(len(SEGMENTS), rows, p=shares)
    logits = rng.normal(-3.9, 1.1, rows)
    drift = 0.2 * np.sin(index / 5.3)
    truth = -4.15 + 0.72 * (logits + 3.9) + 0.22 * np.sin(1.7 * logits) + shifts[segments] - drift
    return {
        "scores": (1 / (1 + np.exp(-logits))).tolist(),
        "labels": (rng.random(rows) < 1 / (1 + np.exp(-truth))).tolist(),
        "segments": np.array(list(SEGMENTS))[segments].tolist(),
        "timestamps": START + index * HOURS_4,
    }
