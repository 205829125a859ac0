"""The time and size of a refit as history grows, against scikit-learn's refit on all of it."""

from functools import partial

from isocal.calibration.refit import refit
from sklearn.isotonic import IsotonicRegression

from benchmarks.accuracy.replay import verdict
from benchmarks.accuracy.streams import TRUTHS, simulate
from benchmarks.harness import median_seconds, print_table
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.sums.delta import summarize

BATCH = 10_000


def learn(config, state, batches):
    """Do all that the service does between the observations and the published curve."""
    return refit(
        config, state, {}, [summarize(config, batch, 0.0).to_record() for batch in batches]
    )


def run() -> None:
    stream = simulate(TRUTHS["wavy"], seed=1000, rows=10_000_000)
    history = Observations.from_columns(stream.scores, stream.labels)
    rows = []
    for count in (1_000_000, 10_000_000):
        *past, last = (history[start : start + BATCH] for start in range(0, count, BATCH))
        peer = partial(IsotonicRegression().fit, stream.scores[:count], stream.labels[:count])
        (theirs,) = median_seconds(peer, rounds=1)
        for method in ("auto", "isotonic", "trend", "smooth"):
            config = ModelConfig(method=method)
            state = learn(config, None, past).state
            (ours,) = median_seconds(partial(learn, config, state, [last]))
            size = sum(array.nbytes for array in state.values())
            target = verdict(theirs >= 100 * ours) if count == len(history) else ""
            figures = (
                f"{size / 1e3:.0f}",
                f"{1e3 * ours:.1f}",
                f"{1e3 * theirs:.0f}",
                f"{theirs / ours:.0f}×",
            )
            rows.append([f"{count:,}", method, *figures, target])
    header = [
        "Observations",
        "Method",
        "State, kB",
        "Refit, ms",
        "scikit-learn, ms",
        "Ratio",
        "Target",
    ]
    print_table(
        f"A refit with {BATCH:,} new rows. Target: 100 times as quick at 10 million.", header, rows
    )
