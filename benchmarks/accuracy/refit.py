"""The time and size of a refit as history grows, against scikit-learn's refit on all of it."""

from functools import partial

from sklearn.isotonic import IsotonicRegression

from benchmarks.accuracy.streams import TRUTHS, simulate
from benchmarks.harness import median_seconds, print_table
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.model import Model
from isocal.calibration.sums.summary import summarize

BATCH = 10_000


def learn(config, states, batches):
    """Do all that the service does from observations to curve, in a process new to the model."""
    deltas = [summarize(config, batch, 0.0).to_record() for batch in batches]
    return Model(config, states).learn(config, deltas).states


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
            states = {name: part for name, part in learn(config, {}, past).items() if part}
            (ours,) = median_seconds(partial(learn, config, states, [last]))
            size = sum(array.nbytes for part in states.values() for array in part.values())
            figures = f"{size / 1e3:.0f}", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}"
            rows.append([f"{count:,}", method, *figures, f"{theirs / ours:.0f}×"])
    header = ["Observations", "Method", "State, kB", "Refit, ms", "scikit-learn, ms", "Ratio"]
    print_table(f"A refit with {BATCH:,} new rows.", header, rows)
