"""Log loss on real streams."""

import pandas as pd

from benchmarks.accuracy.peers import peers
from benchmarks.accuracy.replay import replay
from benchmarks.accuracy.streams import Stream
from benchmarks.harness import data_file, print_table
from isocal import Calibrator

NAMES = [
    "ipinyou_1458",
    "ipinyou_3358_selected",
    "ipinyou_3386_selected",
    "open_bandit",
    "fte_games",
]


def run() -> None:
    setups, rows = peers(), []
    for name in NAMES:
        if (path := data_file(f"{name}.csv.gz")) is None:
            continue
        table = pd.read_csv(path)
        stream = Stream(table.score.to_numpy(), table.label.to_numpy(float))
        losses = {
            peer: min(replay(make(), stream) for make in makers) for peer, makers in setups.items()
        }
        ours = replay(Calibrator(), stream)
        gap = ours / min(losses.values()) - 1
        rows.append([name, *(f"{loss:.6f}" for loss in (*losses.values(), ours)), f"{gap:+.2%}"])
    print_table("Log loss.", ["Stream", *setups, "auto", "auto against the best"], rows)
