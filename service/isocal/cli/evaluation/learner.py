"""One model in this process, with the curves of one or more methods."""

from collections.abc import Sequence

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.model import Model
from isocal.calibration.quality.status import Vitals
from isocal.calibration.record import Changes, Record
from isocal.calibration.reports.fields import FieldReport, fields_report


class Learner:
    """The configs differ only in method, which changes a model's fit and not its sums.

    So each batch is folded once, and fitted once for each config.
    """

    def __init__(self, configs: Sequence[ModelConfig]) -> None:
        self.configs = configs
        self.curves: dict[str, CurveSet | None] = dict.fromkeys(c.method for c in configs)
        self.status: Vitals | None = None
        self._model = Model(configs[0], {}, keeps_score=False)
        self._states: Changes = {}

    def learn(self, delta: Record) -> None:
        for index, config in enumerate(self.configs):
            update = self._model.learn(config, [] if index else [delta])
            self.curves[config.method], self.status = self._model.curves, update.status
            self._states |= update.states

    def fields(self, values: int) -> list[FieldReport]:
        states = {name: record for name, record in self._states.items() if record}
        return fields_report(self.configs[0], states, limit=values)["fields"]
