import argparse

import numpy as np

from benchmarks.harness import print_table
from benchmarks.worlds.replay import late_and_prompt, run_seed

LIMIT = 1.01
QUANTILES = {"Least": 0, "10%": 0.1, "Median": 0.5, "90%": 0.9, "99%": 0.99, "Worst": 1}


def mixed(seeds, worst):
    found = []
    for seed in seeds or range(200):
        result = run_seed(seed)
        found.append((result.loss_over_raw, seed, result.steps_not_ok, result.world.features()))
        print(f"{seed}: {result.loss_over_raw:.4f}", flush=True)
    print_table(
        "The worst worlds, by expected log loss over the raw score's.",
        ["Loss", "Seed", "Steps not ok", "Features"],
        [[f"{loss:.4f}", *rest] for loss, *rest in sorted(found, reverse=True)[:worst]],
    )
    losses = np.array([loss for loss, *_ in found])
    quantiles = [f"{own:.4f}" for own in np.quantile(losses, list(QUANTILES.values()))]
    counts = [(losses > LIMIT).sum(), sum(not_ok > 0 for _, _, not_ok, _ in found)]
    header = [*QUANTILES, f"Over {LIMIT}", "Ever not ok"]
    print_table(f"All {losses.size} worlds.", header, [[*quantiles, *counts]])


def delays(seeds):
    rows, ratios = [], []
    for seed in seeds or range(10):
        late, prompt = late_and_prompt(seed)
        # At first, nothing can tell of the slowest advertisers, so show it both ways.
        starts = (1, late.world.steps // 3)
        ratios.append([late.excess_loss(start) / prompt.excess_loss(start) for start in starts])
        excess = [f"{1e6 * own.excess_loss():.0f}" for own in (late, prompt)]
        features = ["yes" if own else "no" for own in (late.world.churn, late.world.click_times)]
        rows.append([seed, *features, *excess, *(f"{own:.2f}" for own in ratios[-1])])
    rows.append(["Median", *[""] * 4, *(f"{own:.2f}" for own in np.median(ratios, axis=0))])
    header = ["Seed", "Campaigns come and go", "Click times", "Late", "Prompt", "Late over prompt"]
    title = "Only the delays differ, by advertiser: excess log loss in millionths."
    print_table(title, [*header, "After the first third"], rows)


def seed_range(text):
    first, stop = text.split(":")
    return range(int(first), int(stop))


parser = argparse.ArgumentParser(prog="python -m benchmarks.worlds")
parser.add_argument("part", nargs="?", choices=["mixed", "delays"], default="mixed")
parser.add_argument("--seeds", type=seed_range, metavar="A:B", help="from A, and before B")
parser.add_argument("--worst", type=int, default=10, help="how many worlds to describe")
arguments = parser.parse_args()
if arguments.part == "mixed":
    mixed(arguments.seeds, arguments.worst)
else:
    delays(arguments.seeds)
