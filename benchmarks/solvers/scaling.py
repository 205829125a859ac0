"""Time and peak memory at n and at 10n."""

import tracemalloc
from collections.abc import Callable, Mapping

from benchmarks.harness import median_seconds, print_table

Problem = Callable[[int], Callable[[], object]]


def peak_bytes(solve: Callable[[], object]) -> int:
    """Measure the most that one call holds at once, its result included."""
    tracemalloc.start()
    try:
        solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def print_scaling(title: str, problems: Mapping[str, Problem], n: int, rounds: int = 3) -> None:
    """Print a row for each problem: a function that makes data of a size and returns its solve."""
    rows = []
    for name, problem in problems.items():
        solves = problem(n), problem(10 * n)
        small, large = (median_seconds(solve, rounds=rounds)[0] * 1e3 for solve in solves)
        low, high = (peak_bytes(solve) / 1e6 for solve in solves)
        times = f"{small:,.2f} ms", f"{large / small:.1f}×"
        rows.append([name, f"{n:,}", *times, f"{low:,.1f} MB", f"{high / low:.1f}×"])
    print_table(title, ["Problem", "n", "Time at n", "At 10n", "Memory at n", "At 10n"], rows)
