"""Compiling or loading kernels before they are needed.

`python -m isocal.engine.serving.warm` fills Numba's cache, as the Docker image's build does.
"""

import asyncio
import gc
import logging
import os

import numpy as np

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.warm_up import warm_up, warm_up_predicting
from isocal_solvers import isotone, isotonic, trend_filter

logger = logging.getLogger(__name__)


class ServingKernels:
    """Loads the event loop's kernels in a thread, so that probes are answered meanwhile.

    Until then the loop must call no kernel: it would stand still, waiting for Numba's lock.
    """

    def __init__(self) -> None:
        self.loaded = False
        self._loaded = asyncio.Event()

    async def load(self) -> None:
        try:
            await asyncio.to_thread(warm_up_serving)
        except Exception:
            logger.exception("Could not compile the kernels; stopping")
            os._exit(1)  # It has answered nothing but probes.
        gc.freeze()  # Numba and FastAPI leave a large heap, which each full collection would walk.
        self.loaded = True
        self._loaded.set()

    async def wait(self) -> None:
        await self._loaded.wait()


def warm_up_serving() -> None:
    """The kernels that run in the event loop."""
    warm_up_predicting()


def warm_up_everything() -> None:
    """Also those that only older models, some configs and `/v1/solve` need."""
    warm_up_predicting()
    warm_up()
    _learn_a_stream()
    wave = np.sin(np.linspace(0, 12, 4000))
    isotonic(wave, method="pav")
    isotonic(np.resize(wave, 2**18), threads=2)
    for order in (1, 2, 3):
        trend_filter(wave, 30, order=order)
    isotone([1, 0], [(0, 1)])
    isotone([1, 0], [(0, 1)], loss="absolute", method="active_set")


def _learn_a_stream() -> None:
    """Following drift begins only once a model has a history."""
    calibrator, random = Calibrator(), np.random.default_rng(0)
    for minute in range(20):
        scores = random.uniform(0.01, 0.5, 500)
        labels = random.random(scores.size) < scores
        calibrator.partial_fit(scores, labels, timestamps=1.7e9 + 60 * minute).predict(scores)


if __name__ == "__main__":
    warm_up_everything()
