"""Driving wrk."""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from loadtests.traffic import API_KEY


@dataclass(frozen=True)
class Measured:
    rate: float  # Requests a second.
    p50: float  # Milliseconds.
    p99: float

    @property
    def cells(self) -> list[str]:
        return [f"{self.rate:,.0f}", f"{self.p50:.2f}", f"{self.p99:.2f}"]


def middle(runs: Sequence[Measured]) -> Measured:
    """The median of each figure."""
    return Measured(*map(statistics.median, zip(*map(astuple, runs), strict=True)))


def ratio(ours: Iterable[float], theirs: Iterable[float]) -> str:
    """Ratios are taken within a round, because a shared machine's speed wanders."""
    return f"{statistics.median(a / b for a, b in zip(ours, theirs, strict=True)):.2f}"


def post(
    url: str,
    *bodies: bytes,
    seconds: int,
    connections: int,
    pause_ms: int = 0,
    content_type: str = "application/json",
) -> Measured:
    """Post `bodies` in turn for a while. Each connection rests for `pause_ms` between requests."""
    script = Path(__file__).with_name("post.lua")
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(b"%d\n%b" % (len(body), body) for body in bodies)
        file.flush()
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", script, url]
        output = subprocess.check_output(
            [*command, "--", file.name, API_KEY, content_type, str(pause_ms)],
            env=os.environ | ({"PACED": "1"} if pause_ms else {}),
            timeout=seconds + 30,
        )
    results = json.loads(output.splitlines()[-1])
    if failures := results.pop("failures"):
        raise RuntimeError(f"{failures} requests to {url} failed")
    return Measured(**results)
