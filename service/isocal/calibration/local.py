"""A model whose parts are kept in this process, as the service would keep them in Redis."""

import logging
import time
from collections.abc import Sequence
from typing import Any, Self

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet, initial_curve
from isocal.calibration.errors import NotFittedError
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.model import Model
from isocal.calibration.quality.status import Vitals
from isocal.calibration.record import OVERALL, Changes, Record
from isocal.calibration.sums.summary import summarize

_log = logging.getLogger("isocal")


class LocalModel:
    def __init__(self, config: ModelConfig) -> None:
        self.config = config
        self.states: dict[str, Record] = {}
        self._curve_parts: dict[str, Record] = {}
        self._model: Model | None = None
        self._curves: CurveSet | None = None
        self._status: Vitals | None = None

    def observe(self, config: ModelConfig, observations: Observations) -> None:
        observations.check(config)
        self.learn(config, [summarize(config, observations, time.time()).to_record()])

    def learn(self, config: ModelConfig, deltas: Sequence[Record]) -> None:
        if conflict := config.cell_conflict(self.config):
            raise ValueError(conflict)
        # If this fails or is interrupted, the next call starts again from the stored parts.
        model, self._model = self._model or Model(config, self.states), None
        update = model.learn(config, deltas)
        was = self._status and self._status["health"]["state"]
        self.config, self._model, self._status = config, model, update.status
        self.states = _changed(self.states, update.states)
        self._curve_parts, self._curves = _changed(self._curve_parts, update.curves), model.curves
        if was != "holding" == (health := update.status["health"])["state"]:
            _log.warning("%s Call accept() if they are real.", health["reason"])

    def status(self) -> Vitals:
        return self._status or Model(self.config, self.states).learn(self.config, []).status

    def curves(self) -> CurveSet:
        if self._curves is None and OVERALL in self._curve_parts:
            self._curves = CurveSet(self._curve_parts)
        if self._curves is not None:
            return self._curves
        if (initial := initial_curve(self.config)) is None:
            raise NotFittedError(
                "there are no data yet, and these scores are no probabilities; call fit first"
            )
        return CurveSet.of(initial)

    def to_plain(self) -> dict[str, Any]:
        return {"config": self.config.stored(), "states": self.states, "curves": self._curve_parts}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        model = cls(ModelConfig(**plain["config"]))
        model.states, model._curve_parts = plain["states"], plain["curves"]
        return model

    @classmethod
    def from_format_1(cls, plain: dict[str, Any]) -> Self:
        states = _changed(plain["segment_states"], {OVERALL: plain["state"]})
        curves = _changed(plain["segment_curves"], {OVERALL: plain["curve"]})
        return cls.from_plain({"config": plain["config"], "states": states, "curves": curves})


def _changed(parts: dict[str, Record], changes: Changes) -> dict[str, Record]:
    return {name: record for name, record in (parts | changes).items() if record}
