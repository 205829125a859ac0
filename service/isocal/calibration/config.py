"""A model's config."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, Strict, field_validator, model_validator

MAX_SEGMENT_NAME = 200
MAX_ORDER_PAIRS = 1000

Method = Literal["auto", "isotonic", "trend", "smooth"]
ScoreType = Literal["probability", "logit", "real"]
LabelType = Literal["probability", "real"]

_Strength = Annotated[float, Field(ge=0, le=1e100, allow_inf_nan=False)]
_SegmentName = Annotated[str, Strict(), Field(min_length=1, max_length=MAX_SEGMENT_NAME)]
# Not strict, so that the lists of JSON pass as tuples.
_Pair = Annotated[tuple[_SegmentName, _SegmentName], Strict(False)]


def _null_means_default(schema: dict[str, Any]) -> None:
    schema["type"] = [schema["type"], "null"]
    if "enum" in schema:
        schema["enum"].append(None)


class ModelConfig(BaseModel):
    """How a model turns observations into a curve. A method ignores the others' parameters."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")

    method: Method = Field(
        default="auto",
        json_schema_extra=_null_means_default,
        description="How the curve is fitted. The default is `auto`, or `smooth` where the score "
        "type or the label type is `real`, which `auto` does not take.",
    )
    score_type: ScoreType = Field(
        default="probability", description="Scores are from 0 to 1, log-odds, or any real number."
    )
    label_type: LabelType = Field(
        default="probability", description="Labels are from 0 to 1, or any real number."
    )
    increasing: bool = Field(
        default=True, description="Whether predictions rise with the score, or fall."
    )
    binning: Literal["auto", "exact"] = Field(
        default="auto",
        description="`auto` sums nearby scores into a bounded number of cells. `exact` keeps a "
        "cell for every distinct score.",
    )
    half_life: Annotated[float, Field(ge=1e-6, le=1e100, allow_inf_nan=False)] | None = Field(
        default=None,
        description="Seconds of event time in which an observation loses half of its weight.",
    )
    segment_order: Annotated[tuple[_Pair, ...], Strict(False)] = Field(
        default=(),
        max_length=MAX_ORDER_PAIRS,
        json_schema_extra=_null_means_default,
        description="Pairs `[lower, upper]` of segment names: at every score, the prediction for "
        "`lower` is at most that for `upper`.",
    )
    order: int = Field(
        default=2,
        ge=1,
        le=3,
        description="For `trend`: 1 is piecewise constant, 2 piecewise linear, 3 quadratic.",
    )
    lam: _Strength | None = Field(
        default=None, description="For `trend`: the penalty's strength. By default, from the data."
    )
    penalty: Literal["l1", "positive", "negative"] = Field(
        default="l1", description="For `trend`: which differences are penalised."
    )
    mu: _Strength | Literal["cv"] | None = Field(
        default=None,
        description="For `smooth`: the smoothing's strength, or `cv` to cross-validate it. By "
        "default, from the data.",
    )
    min_slope: _Strength | Literal["cv"] = Field(
        default=0.0,
        description="For `smooth`: the least change in the prediction for each unit of score, or "
        "`cv` to cross-validate it.",
    )
    label_window: Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)] | None = Field(
        default=None,
        description="The longest that a click can take, in seconds. It steadies a cold start, and "
        "makes methods other than `auto` allow for late clicks.",
    )
    guard: bool = Field(
        default=True,
        json_schema_extra=_null_means_default,
        description="Whether implausible data are held aside. The default is true for `auto`, and "
        "false for the other methods.",
    )

    @model_validator(mode="before")
    @classmethod
    def _choose_defaults(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        real = "real" in (fields.get("score_type"), fields.get("label_type"))
        method, guard = fields.get("method"), fields.get("guard")
        if method is None:
            method = "smooth" if real else "auto"
        return {**fields, "method": method, "guard": method == "auto" if guard is None else guard}

    @field_validator("segment_order", mode="before")
    @classmethod
    def _allow_no_order(cls, pairs: Any) -> Any:
        return () if pairs is None else pairs

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method == "auto" and not self.scores_are_predictions:
            raise ValueError(
                "method 'auto' needs probability or logit scores and probability labels; "
                "use 'smooth', 'isotonic' or 'trend'"
            )
        if self.label_type == "real" and (self.guard or self.label_window):
            raise ValueError("guard and label_window are for clicks: label_type 'probability'")
        return self

    def stored(self) -> dict[str, Any]:
        """Leave out the fields at their defaults, which an earlier release may not know."""
        types = {"score_type": self.score_type, "label_type": self.label_type}
        defaults = ModelConfig().model_dump(mode="json") | {
            "method": ModelConfig.model_validate(types).method,
            "guard": self.method == "auto",
        }
        fields = self.model_dump(mode="json")
        return {name: value for name, value in fields.items() if value != defaults[name]}

    @property
    def allows_for_delay(self) -> bool:
        return self.method == "auto" or self.label_window is not None

    @property
    def scores_are_predictions(self) -> bool:
        """Whether a raw score already states a probability for the label."""
        return "real" not in (self.score_type, self.label_type)

    @property
    def ordered_segments(self) -> list[str]:
        return sorted({name for pair in self.segment_order for name in pair})

    def cell_conflict(self, stored: "ModelConfig") -> str | None:
        """Say why the cells that were made under `stored` cannot follow this config, if so."""
        for field in ("score_type", "label_type", "binning"):
            old, new = getattr(stored, field), getattr(self, field)
            if old != new:
                return (
                    f"{field} cannot change from {old!r} to {new!r}, because the stored cells "
                    f"depend on it; keep {old!r}, or delete the model and create it again"
                )
        return None
