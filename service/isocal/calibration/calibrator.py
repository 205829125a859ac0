"""The service's maths, with no server."""

import time
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from isocal.calibration.config import LabelType, Method, ModelConfig, ScoreType
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet, initial_curve
from isocal.calibration.errors import NotFittedError
from isocal.calibration.inputs.observations import Observations, score_column, segment_column
from isocal.calibration.quality.reports import QualityReport, quality_report
from isocal.calibration.record import Floats, Record
from isocal.calibration.refit import refit, segments_to_load
from isocal.calibration.sums.delta import summarize

_PICKLE_FORMAT = 1


class Calibrator:
    """Learn a monotone map from scores to predictions, a batch at a time.

    The arguments are the fields of a model's config, and the same batches give the same curves as
    in the service. It follows scikit-learn's conventions, so it can be cloned and pickled, but does
    not need scikit-learn. After `set_params`, it refits the data that it has, as the service does.

    Examples:
        >>> calibrator = Calibrator(method="isotonic", binning="exact")
        >>> calibrator.fit([0.1, 0.2, 0.3, 0.4], [0, 1, 0, 1]).predict([0.25, 0.9]).tolist()
        [0.5, 1.0]
    """

    def __init__(
        self,
        method: Method | None = None,
        *,
        score_type: ScoreType = "probability",
        label_type: LabelType = "probability",
        increasing: bool = True,
        binning: Literal["auto", "exact"] = "auto",
        half_life: float | None = None,
        segment_order: Sequence[Sequence[str]] | None = (),
        order: int = 2,
        lam: float | None = None,
        penalty: Literal["l1", "positive", "negative"] = "l1",
        mu: float | Literal["cv"] | None = None,
        min_slope: float | Literal["cv"] = 0.0,
    ) -> None:
        self.method = method
        self.score_type = score_type
        self.label_type = label_type
        self.increasing = increasing
        self.binning = binning
        self.half_life = half_life
        self.segment_order = segment_order
        self.order = order
        self.lam = lam
        self.penalty = penalty
        self.mu = mu
        self.min_slope = min_slope

    _model: "_Model | None" = None

    def fit(
        self,
        scores: ArrayLike,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **columns: object,
    ) -> Self:
        """Forget everything, and learn from one batch. The arguments are those of `partial_fit`."""
        model = _Model(self._config())
        model.learn(model.config, _observations(scores, labels, sample_weight, columns))
        self._model = model
        return self

    def partial_fit(
        self,
        scores: ArrayLike,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **columns: object,
    ) -> Self:
        """Learn from one more batch.

        Args:
            scores: Shape (n,), or (n, 1).
            labels: Shape (n,). Leave them out to give `impressions` and `clicks`.
            sample_weight: Non-negative weights, shape (n,); `weights` is another name for it.
            **columns: Any of `impressions`, `clicks`, `weights`, `timestamps`, `segments` and
                `negative_sampling_rate`, as the service takes them.

        Raises:
            ValueError: If the batch or the config is not valid. Nothing has changed.
        """
        return self.partial_fit_observations(_observations(scores, labels, sample_weight, columns))

    def partial_fit_observations(self, observations: Observations) -> Self:
        config = self._config()
        model = self._model or _Model(config)
        model.learn(config, observations)
        self._model = model
        return self

    def predict(self, scores: ArrayLike, segments: object = None) -> Floats:
        """Predict, for one segment name or one for each score. With no data, trust the scores."""
        model = self._current()
        values = score_column(_flat(scores), model.config.score_type)
        return model.curves().predict(values, segment_column(segments, values.size))

    def curve(self, segment: str | None = None) -> Curve:
        return self._current().curves().curve(segment)

    def quality(self) -> QualityReport:
        """Compare raw and calibrated scores, each batch judged before it was learned."""
        model = self._current()
        return quality_report(model.config, model.state, model.segment_states)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ModelConfig.model_fields}

    def set_params(self, **params: Any) -> Self:
        if unknown := params.keys() - ModelConfig.model_fields.keys():
            raise ValueError(f"Calibrator has no parameter {', '.join(sorted(unknown))}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = Calibrator().get_params()
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if value != defaults[name]
        )
        return f"Calibrator({', '.join(changed)})"

    def __getstate__(self) -> dict[str, Any]:
        model = self._model and self._model.to_plain()
        return {"format": _PICKLE_FORMAT, "params": self.get_params(), "model": model}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if pickled["format"] != _PICKLE_FORMAT:
            raise ValueError("this Calibrator was pickled by a newer isocal; upgrade to load it")
        vars(self).update(pickled["params"])
        if pickled["model"]:
            self._model = _Model.from_plain(pickled["model"])

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(one_d_array=True),
        )

    def _config(self) -> ModelConfig:
        params = self.get_params().items()
        # A grid search hands over NumPy's scalars, which a strict config would refuse.
        return ModelConfig(
            **{
                name: value.item() if isinstance(value, np.generic) else value
                for name, value in params
            }
        )

    def _current(self) -> "_Model":
        config = self._config()
        if self._model is None:
            return _Model(config)
        if config != self._model.config:
            self._model.learn(config, None)
        return self._model


class _Model:
    """The records that the service would keep in Redis."""

    def __init__(self, config: ModelConfig) -> None:
        self.config = config
        self.state: Record | None = None
        self.curve: Record | None = None
        self.segment_states: dict[str, Record] = {}
        self.segment_curves: dict[str, Record] = {}
        self._curves: CurveSet | None = None

    def learn(self, config: ModelConfig, observations: Observations | None) -> None:
        if conflict := config.cell_conflict(self.config):
            raise ValueError(conflict)
        deltas = []
        if observations is not None:
            observations.check(config)
            deltas.append(summarize(config, observations, time.time()))
        touched = {name for delta in deltas for name in delta.segment_names}
        wanted = segments_to_load(config, touched, reconfigured=config != self.config)
        states = self.segment_states
        loaded = (
            states if wanted is None else {name: states[name] for name in wanted & states.keys()}
        )
        result = refit(config, self.state, loaded, [delta.to_record() for delta in deltas])
        self.config, self.state, self.curve, self._curves = config, result.state, result.curve, None
        self.segment_states = states | result.segment_states
        self.segment_curves = self.segment_curves | result.segment_curves

    def curves(self) -> CurveSet:
        if self._curves is None:
            initial = initial_curve(self.config)
            record = self.curve or (None if initial is None else initial.to_record())
            if record is None:
                raise NotFittedError(
                    "there are no data yet, and these scores are no probabilities; call fit first"
                )
            self._curves = CurveSet(record, self.segment_curves)
        return self._curves

    def to_plain(self) -> dict[str, Any]:
        records = {name: getattr(self, name) for name in _RECORDS}
        return {"config": self.config.model_dump(mode="json"), **records}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        model = cls(ModelConfig(**plain["config"]))
        vars(model).update({name: plain[name] for name in _RECORDS})
        return model


_RECORDS = ("state", "curve", "segment_states", "segment_curves")


def _observations(
    scores: ArrayLike, labels: object, sample_weight: object, columns: dict[str, object]
) -> Observations:
    if sample_weight is not None:
        if columns.get("weights") is not None:
            raise TypeError("give sample_weight or weights, not both")
        columns = {**columns, "weights": sample_weight}
    return Observations.from_columns(_flat(scores), labels, **columns)


def _flat(scores: ArrayLike) -> ArrayLike:
    """Accept scikit-learn's matrix of one feature."""
    return np.asarray(scores)[:, 0] if getattr(scores, "shape", ())[1:] == (1,) else scores
