"""Timing and reporting that the benchmarks share."""

import argparse
import importlib
import os
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def median_seconds(*contenders: Callable[[], object], rounds: int = 15) -> list[float]:
    """Time the contenders in turn, after one untimed call each, so that noise hits all alike."""
    for contender in contenders:
        contender()
    samples: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, seconds in zip(contenders, samples, strict=True):
            start = time.perf_counter()
            contender()
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds) for seconds in samples]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def data_file(name: str) -> Path | None:
    """Find a real data set, or say why it is left out."""
    path = Path(os.environ.get("REAL_DATA_DIR", "")) / name
    if path.is_file():
        return path
    print(f"Left out {name}: set REAL_DATA_DIR to the folder that holds it.")
    return None


def run_parts(package: str, parts: Sequence[str], usual: Sequence[str] = ()) -> None:
    """Call `run()` in the modules that the command line names, or else in the `usual`, or all."""
    parser = argparse.ArgumentParser(prog=f"python -m {package}")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    chosen = parser.parse_args().parts or usual or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for part in chosen:
        importlib.import_module(f"{package}.{part}").run()
