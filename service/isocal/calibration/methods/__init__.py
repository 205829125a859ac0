"""The ways to fit a curve to cells."""

from isocal.calibration.methods import auto, isotonic, smooth, trend
from isocal.calibration.methods.base import Method

METHODS = {
    "auto": Method("pdas-ir", auto.fit),
    "isotonic": Method("pdas-ir", isotonic.fit),
    "trend": Method("sf2", trend.fit),
    "smooth": Method("spav", smooth.fit),
}
