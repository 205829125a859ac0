"""Configs and observations: what is taken, and how the rest is refused."""

import pickle
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import Observations, score_column

NAN, INF = float("nan"), float("inf")
GOOD = {"scores": [0.1, 0.2], "labels": [0, 1]}
COUNTS = {"labels": None, "impressions": [5, 5], "clicks": [1, 1]}


@pytest.mark.parametrize(
    ("change", "field", "row"),
    [
        *[
            ({"scores": [0.1, bad]}, "scores", 1)
            for bad in (NAN, INF, "0.2", None, [0.2], True, 1.5, 10**400)
        ],
        ({"scores": 0.1}, "scores", None),
        ({"scores": np.zeros((2, 2))}, "scores", None),
        ({"scores": np.array(["a", "b"])}, "scores", 0),
        ({"labels": [0]}, "labels", None),
        ({"labels": None}, "labels", None),
        ({"labels": [2, 0]}, "labels", 0),
        ({"impressions": [1, 1], "clicks": [0, 0]}, "labels", None),
        *[({"weights": [1, bad]}, "weights", 1) for bad in (NAN, -1, 1e300)],
        ({**COUNTS, "clicks": [1, 6]}, "clicks", 1),
        ({**COUNTS, "clicks": None}, "clicks", None),
        ({**COUNTS, "impressions": [5.5, 5]}, "impressions", 0),
        *[({"timestamps": [0, bad]}, "timestamps", 1) for bad in ("yesterday", None, NAN, pd.NaT)],
        ({"timestamps": True}, "timestamps", None),
        *[
            ({"segments": ["a", bad]}, "segments", 1)
            for bad in ("", 3.5, "\x1fa", ["b"], "x" * 201, "\ud800")
        ],
        ({"segments": ["a"]}, "segments", None),
        *[
            ({"negative_sampling_rate": bad}, "negative_sampling_rate", None)
            for bad in (0, 1.5, NAN, "1", True)
        ],
    ],
)
def test_bad_input_is_refused_by_field_and_row(change, field, row):
    with pytest.raises(InvalidInputError) as caught:
        Observations.from_columns(**GOOD | change).check(ModelConfig())
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.field, error.row) == (field, row)
    assert field in str(error)


@pytest.mark.parametrize("bad", [NAN, True, "0.5", -0.1])
def test_a_bad_score_is_found_in_a_long_list_too(bad):
    with pytest.raises(InvalidInputError, match="row 70"):
        score_column([0.5] * 70 + [bad] + [0.5] * 29, "probability")


@pytest.mark.parametrize(
    "times",
    [
        1_700_000_000,
        "2023-11-14T22:13:20Z",
        ["2023-11-14 23:13:20+01:00", 1.7e9],
        datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC),
        np.array(["2023-11-14T22:13:20"] * 2, dtype="datetime64[ns]"),
        pd.Series(pd.to_datetime([1.7e9] * 2, unit="s", utc=True)),
    ],
)
def test_timestamps_come_in_any_usual_form(times):
    assert Observations.from_columns(**GOOD, timestamps=times).timestamps.tolist() == [1.7e9] * 2


def test_the_fingerprint_follows_the_content_and_not_its_form():
    lists = Observations.from_columns([0.5, 0.25], [False, True], segments=["a", None])
    frame = pd.DataFrame(
        {"score": np.float32([0.5, 0.25]), "label": [0, 1], "segment": ["a", None]}
    )
    columns = Observations.from_columns(frame.score, frame.label, segments=frame.segment)
    assert lists.fingerprint() == columns.fingerprint()
    assert lists.fingerprint() == Observations.from_columns(**lists.to_columns()).fingerprint()
    for change in (
        {"labels": [1, 1]},
        {"segments": "a"},
        {"weights": [1, 2]},
        {"negative_sampling_rate": 0.5},
    ):
        assert (
            lists.fingerprint()
            != Observations.from_columns(**lists.to_columns() | change).fingerprint()
        )


def test_a_slice_keeps_only_its_own_segments_and_count():
    batch = Observations.from_columns(
        [0.1] * 3, impressions=[9, 4, 0], clicks=[0, 1, 1], segments=["a", None, "b"]
    )
    assert (batch.count, batch[1:].count) == (13, 4)
    assert (batch[1:].segments.names, batch[1:].segments.to_list()) == (("b",), [None, "b"])


@pytest.mark.parametrize(
    ("fields", "method"),
    [
        ({}, "auto"),
        ({"score_type": "logit"}, "auto"),
        ({"score_type": "real"}, "smooth"),
        ({"label_type": "real"}, "smooth"),
    ],
)
def test_the_default_method_suits_the_types(fields, method):
    assert ModelConfig(**fields).method == method


@pytest.mark.parametrize(
    "fields",
    [
        {"methd": "auto"},
        {"method": "auto", "score_type": "real"},
        {"half_life": 0},
        {"lam": NAN},
        {"increasing": "no"},
        {"segment_order": [["a"]]},
    ],
)
def test_a_bad_config_is_refused(fields):
    with pytest.raises(ValidationError):
        ModelConfig(**fields)


def test_a_config_survives_json():
    config = ModelConfig(method="smooth", mu="cv", half_life=60, segment_order=[["a", "b"]])
    assert ModelConfig.model_validate(config.model_dump(mode="json")) == config
    assert ModelConfig.model_validate_json(config.model_dump_json()) == config


def test_only_changes_that_cells_depend_on_conflict():
    assert (
        ModelConfig(method="trend", half_life=5, increasing=False).cell_conflict(ModelConfig())
        is None
    )
    assert "binning" in ModelConfig(binning="exact").cell_conflict(ModelConfig())
