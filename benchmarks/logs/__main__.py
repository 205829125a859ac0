import argparse

from benchmarks.harness import print_table
from benchmarks.logs.replay import LOGS, load, replay

parser = argparse.ArgumentParser(prog="python -m benchmarks.logs")
parser.add_argument("names", nargs="*", help=f"any of: {', '.join(LOGS)}")
parser.add_argument("--no-peer", action="store_true", help="leave out Vowpal Wabbit")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(LOGS):
    parser.error(f"no such log: {', '.join(sorted(unknown))}")

header = ["Log", "Labels", "isocal", "Steps not ok"]
if not arguments.no_peer:
    from benchmarks.logs import peer

    header += ["Vowpal Wabbit", "Its learning rate"]

rows = []
for name in arguments.names or LOGS:
    if (log := load(name)) is None:
        continue
    for mode in log.modes:
        ours = replay(name, mode)
        row = [name, mode, f"{ours.loss_over_raw:.3f}", f"{ours.steps_not_ok} of {ours.steps}"]
        if not arguments.no_peer:
            loss, rate = peer.best(log, mode)
            row += [f"{loss:.3f}", rate]
        print(*row, sep=", ", flush=True)
        rows.append(row)
print_table("Log loss over the raw score's.", header, rows)
