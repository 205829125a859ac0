"""What a term multiplies its coefficients by: a level, a tilt, a daily cycle, and waves."""

import numpy as np

from isocal.calibration.fields.frame import NODES
from isocal.calibration.record import Floats
from isocal.calibration.sums.periods import DAY, phase_of

LEVEL, TILT, COSINE, SINE, FIRST_WAVE = range(5)
WAVES = 5
CYCLE = [COSINE, SINE]
SHAPE = [TILT, *range(FIRST_WAVE, FIRST_WAVE + WAVES)]
PLAIN, SHAPED = FIRST_WAVE, FIRST_WAVE + WAVES  # How many of the bases a term has.

_ALONG = (NODES - NODES[0]) / (NODES[-1] - NODES[0])
AT_NODES = np.vstack([NODES, np.cos(np.outer(np.pi * np.arange(2, WAVES + 2), _ALONG))])
# The spread of each coefficient, against a level's. Shorter waves are lower.
SCALES = np.array([1.0, 0.5, 0.5, 0.5, *(0.5 / (1 + wave) for wave in range(WAVES))])


def shape_bases(places: Floats, *, waves: bool = True) -> Floats:
    """Return the tilt and the waves at some places among the nodes, a row for each place."""
    bases = AT_NODES if waves else AT_NODES[:1]
    return np.column_stack([np.interp(places, np.arange(NODES.size), own) for own in bases])


def cycle_bases(phases: Floats) -> Floats:
    """Rows whose time of day is unknown have no cycle."""
    angles = 2 * np.pi * phases
    return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) * (phases >= 0)[:, None])


def cycle_between(start: float, end: float) -> Floats:
    """Return the mean of the cycle's bases over a span of time."""
    middle = phase_of(np.array([(start + end) / 2]))
    return np.asarray(cycle_bases(middle)[0] * np.sinc((end - start) / DAY))
