"""The service's maths, with no server."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from isocal.calibration.config import LabelType, Method, ModelConfig, ScoreType
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.inputs.categories import (
    Categories,
    check_field_names,
    field_columns,
    segment_column,
)
from isocal.calibration.inputs.checks import score_column
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.local import LocalModel
from isocal.calibration.model import inheritance
from isocal.calibration.quality.status import Vitals
from isocal.calibration.record import Floats
from isocal.calibration.reports.fields import FieldsReport, fields_report
from isocal.calibration.reports.quality import QualityReport, quality_report
from isocal.calibration.sums.command import Command, acceptance
from isocal.calibration.uncertainty import check_level

_PICKLE_FORMAT = 3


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
        label_window: float | None = None,
        guard: bool | None = None,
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
        self.label_window = label_window
        self.guard = guard

    _model: LocalModel | None = None

    def fit(
        self,
        scores: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **columns: object,
    ) -> Self:
        """Forget everything, and learn from one batch. The arguments are those of `partial_fit`."""
        model = LocalModel(self._config())
        model.observe(model.config, _observations(scores, labels, sample_weight, columns))
        self._model = model
        return self

    def partial_fit(
        self,
        scores: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **columns: object,
    ) -> Self:
        """Learn from one more batch.

        Args:
            scores: Shape (n,), or (n, 1); `X` is another name for it.
            labels: Shape (n,), or `y`. Leave them out to give `impressions` and `clicks`.
            sample_weight: Non-negative weights, shape (n,), or `weights`.
            **columns: Any other column that the service takes, such as `timestamps`, `segments`,
                or `fields`, which is a mapping or a data frame.

        Raises:
            ValueError: If the batch or the config is not valid. Nothing has changed.
        """
        return self.partial_fit_observations(_observations(scores, labels, sample_weight, columns))

    def partial_fit_observations(self, observations: Observations) -> Self:
        config = self._config()
        model = self._model or LocalModel(config)
        model.observe(config, observations)
        self._model = model
        return self

    def predict(
        self,
        scores: ArrayLike | None = None,
        segments: object = None,
        *,
        fields: object = None,
        X: ArrayLike | None = None,  # noqa: N803
    ) -> Floats:
        """Predict. A segment, or a field's value, is one for all scores or one for each."""
        curves, values, named, by_field = self._asked(
            _either("scores", scores, "X", X), segments, fields
        )
        return curves.predict(values, named, by_field)

    def predict_interval(
        self,
        scores: ArrayLike,
        segments: object = None,
        *,
        fields: object = None,
        level: float = 0.9,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper bounds that hold the true rate with the chance `level`."""
        curves, values, named, by_field = self._asked(scores, segments, fields)
        return curves.interval(values, named, by_field, check_level(level))

    def score(
        self,
        X: ArrayLike,  # noqa: N803
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        segments: object = None,
        fields: object = None,
    ) -> float:
        """Return R², as scikit-learn's regressors do. For clicks it is the Brier skill score."""
        predictions = self.predict(X, segments, fields=fields)
        rows = Observations.from_columns(X, y, weights=sample_weight)
        labels, weights = rows.label_sums, rows.weights
        if not len(rows) or (weights is not None and not weights.any()):
            raise ValueError("a score needs some rows whose weight is not zero")
        error = np.average((labels - predictions) ** 2, weights=weights)
        spread = np.average((labels - np.average(labels, weights=weights)) ** 2, weights=weights)
        return float(1 - error / spread) if spread else float(not error)

    def curve(self, segment: str | None = None, *, fields: object = None) -> Curve:
        """Return the curve for a segment, and for one value of each of `fields`."""
        column = segment_column(segment or None, 1)
        name = column.names[0] if column else None
        return self._current().curves().curve(name, field_columns(fields, 1))

    def quality(self) -> QualityReport:
        """Compare raw and calibrated scores, each batch judged before it was learned."""
        model = self._current()
        return quality_report(model.config, model.states)

    def fields(self, field: str | None = None, *, offset: int = 0, limit: int = 20) -> FieldsReport:
        """Rank the fields, and each one's values by how wrong the raw scores are."""
        model = self._current()
        return fields_report(model.config, model.states, field, offset, limit)

    def status(self) -> Vitals:
        """Say what is true now: the guard's health, the click delay, and recent accuracy."""
        return self._current().status()

    def accept(
        self, segment: object = None, *, field: str | None = None, value: object = None
    ) -> Self:
        """Learn from what the guard holds: all of it, or one segment's or one value's."""
        return self._obey(acceptance(segment, field, value))

    def delete_segment(self, segment: str) -> Self:
        """Forget how a segment differs. Its rows stay in the overall curve."""
        return self._obey(Command("forget", [segment]))

    def delete_field(self, field: str) -> Self:
        """Forget a field and all its values. Their rows stay in the overall curve."""
        check_field_names([field])
        return self._obey(Command("forget_field", field=field))

    def inherit(self, other: "Calibrator") -> Self:
        """Take another's config, delays and priors, but not its curve or effects.

        Call it on a calibrator for a new scorer, which then need not wait to learn how long
        clicks take.

        Raises:
            ValueError: If this one has data that cannot follow the other's config.
        """
        source = other._current()
        model = self._model or LocalModel(source.config)
        model.learn(source.config, [inheritance(source.config, source.states).to_record()])
        self._model = model
        return self.set_params(**other.get_params())

    def _obey(self, command: Command) -> Self:
        model = self._current()
        model.learn(model.config, [command.to_record()])
        return self

    def _asked(
        self, scores: object, segments: object, fields: object
    ) -> tuple[CurveSet, Floats, Categories | None, Mapping[str, Categories]]:
        model = self._current()
        values = score_column(scores, model.config.score_type)
        named = segment_column(segments, values.size), field_columns(fields, values.size)
        return model.curves(), values, *named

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
            if repr(value) != repr(defaults[name])
        )
        return f"Calibrator({', '.join(changed)})"

    def __getstate__(self) -> dict[str, Any]:
        model = self._model and self._model.to_plain()
        return {"format": _PICKLE_FORMAT, "params": self.get_params(), "model": model}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if pickled["format"] > _PICKLE_FORMAT:
            raise ValueError("this Calibrator was pickled by a newer isocal; upgrade to load it")
        # A parameter that is newer than the pickle gets its default.
        vars(self).update(Calibrator().get_params() | pickled["params"])
        if pickled["model"]:
            read = LocalModel.from_format_1 if pickled["format"] == 1 else LocalModel.from_plain
            self._model = read(pickled["model"])

    @property
    def n_features_in_(self) -> int:
        """The score is the one feature. As in scikit-learn, only a fitted estimator has this."""
        if self._model is None:
            raise AttributeError("n_features_in_ is set by fit")
        return 1

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn's routers which columns `fit` takes: by default, `sample_weight`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if "_metadata_request" in vars(self):
            return self._metadata_request
        request = MetadataRequest(owner=type(self).__name__)
        request.fit.add_request(param="sample_weight", alias=True)
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn's routers for columns of `fit`, such as `sample_weight=True`."""
        request = self.get_metadata_routing()
        for column, alias in requests.items():
            request.fit.add_request(param=column, alias=alias)
        self._metadata_request: Any = request  # The name under which `clone` copies it.
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True),
            # A monotone curve of one feature cannot fit an arbitrary regression.
            regressor_tags=RegressorTags(poor_score=True),
            input_tags=InputTags(one_d_array=True, positive_only=self.score_type == "probability"),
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

    def _current(self) -> LocalModel:
        config = self._config()
        if self._model is None:
            return LocalModel(config)
        if config != self._model.config:
            self._model.learn(config, [])
        return self._model


def _observations(
    scores: object, labels: object, sample_weight: object, columns: dict[str, object]
) -> Observations:
    others = dict(columns)
    scores = _either("scores", scores, "X", others.pop("X", None))
    labels = _either("labels", labels, "y", others.pop("y", None))
    others["weights"] = _either("sample_weight", sample_weight, "weights", others.get("weights"))
    return Observations.from_columns(scores, labels, **others)


def _either(name: str, value: object, alias: str, other: object) -> object:
    if value is not None and other is not None:
        raise TypeError(f"give {name} or {alias}, not both")
    return other if value is None else value
