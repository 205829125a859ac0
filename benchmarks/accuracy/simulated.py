"""Log loss in excess of the truth's, on simulated streams."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.peers import peers
from benchmarks.accuracy.replay import replay
from benchmarks.accuracy.streams import OTHER_TRUTHS, TRUTHS, simulate
from benchmarks.harness import print_table
from benchmarks.plotting import picture
from isocal import Calibrator

SEEDS = range(1000, 1002)


def run() -> None:
    setups = peers()
    results = dict(measure(setups))
    rows = []
    for name, excess in results.items():
        ratio = excess["auto"] / excess["scikit-learn"]
        rows.append([name, *(f"{1e6 * loss:.0f}" for loss in excess.values()), f"{ratio:.2f}"])
    title = f"Excess log loss, in millionths; the mean of {len(SEEDS)} seeds."
    print_table(title, ["Truth", *setups, "auto", "auto / scikit-learn"], rows)
    draw(results)


def measure(setups) -> Iterator[tuple[str, dict[str, float]]]:
    contenders = setups | {"auto": [Calibrator]}
    for name, truth in (TRUTHS | OTHER_TRUTHS).items():
        streams = [simulate(truth, seed) for seed in SEEDS]
        yield (
            name,
            {
                contender: min(
                    np.mean([replay(make(), stream) for stream in streams]) for make in makers
                )
                for contender, makers in contenders.items()
            },
        )


def draw(results: dict[str, dict[str, float]]) -> None:
    with picture("accuracy", columns=2) as panels:
        for panel, truths in zip(panels, (TRUTHS, OTHER_TRUTHS), strict=True):
            for contender, marker in {
                "auto": "o",
                "scikit-learn": "s",
                "Platt": "^",
                "beta": "v",
            }.items():
                excess = [max(1e6 * results[name][contender], 1) for name in truths]
                panel.plot(excess, list(truths), marker, label=contender, markersize=5)
            panel.set(xscale="log", xlabel="excess log loss, millionths (lower is better)")
            panel.invert_yaxis()
            panel.grid(axis="y", color="0.92")
        panels[0].figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4
        )
