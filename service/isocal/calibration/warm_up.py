"""Compiling or loading the kernels before they are needed."""

from collections.abc import Iterable

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.fields import backbone
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.posterior import Priors
from isocal.calibration.model import Model
from isocal.calibration.sums.command import Command
from isocal.calibration.sums.summary import summarize
from isocal.calibration.terms import block
from isocal_solvers import isotonic


def warm_up_predicting() -> None:
    """Run only what predictions need: a curve, its effects, and a segment of format 1."""
    line = np.array([0.1, 0.9])
    backbone.warm_up()
    Priors.of([(1.0, np.zeros(1), np.ones(1))]).fit(np.ones((1, 2)), line, np.ones(2), line)
    isotonic(line[::-1], line)


def warm_up(methods: Iterable[str] | None = None) -> None:
    """Fit a small model with each of `methods`, or with all, that has a segment and late clicks."""
    block.warm_up()
    scores = np.linspace(0.1, 0.9, 60)
    clicks = 1.0 * (np.arange(scores.size) % 3 == 0)
    for method in METHODS if methods is None else methods:
        config = ModelConfig.model_validate({"method": method})
        model = Model(config, {})
        for time in (0.0, 1.0, 2.0):
            batch = Observations.from_columns(
                scores,
                impressions=1.0 * (scores > 0.2),
                clicks=clicks,
                timestamps=time,
                segments="segment",
                fields={"field": np.arange(scores.size) % 2},
            )
            model.learn(
                config, [summarize(config, batch, time).to_record(), Command("accept").to_record()]
            )
        if model.curves:
            model.curves.predict(scores, batch.segments)
            model.curves.curve("segment")
