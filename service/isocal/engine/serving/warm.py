"""Compiling or loading kernels before they are needed.

`python -m isocal.engine.serving.warm` fills Numba's cache, as the Docker image does when it is built.
"""

import numpy as np

from isocal.calibration import refit
from isocal_solvers import isotone, isotonic, trend_filter


def warm_up_serving() -> None:
    """The kernels that run in the event loop: binning, predicting, deriving a segment's curve."""
    refit.warm_up(["isotonic"])


def warm_up_everything() -> None:
    """Also those that only some configs and `/v1/solve` need."""
    refit.warm_up()
    wave = np.sin(np.linspace(0, 12, 4000))
    isotonic(wave, method="pav")
    isotonic(np.resize(wave, 2**18), threads=2)
    for order in (1, 2, 3):
        trend_filter(wave, 30, order=order)
    isotone([1, 0], [(0, 1)])
    isotone([1, 0], [(0, 1)], loss="absolute", method="active_set")


if __name__ == "__main__":
    warm_up_everything()
