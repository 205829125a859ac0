import sys

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose

from isocal.calibration.curve import Curve
from isocal.calibration.errors import InvalidInputError
from isocal.formats import MissingExtraError
from isocal.formats.export.onnx_model import export_onnx
from isocal.formats.export.sql import export_sql, export_sql_by_segment
from tests.formats.export.engines import probes, run_duckdb, run_onnx, run_sqlite

rng = np.random.default_rng(0)
LINE = Curve([0, 1], [0.1, 0.3])
CURVES = {
    "one knot": Curve([0.2], [0.4]),
    "two knots": LINE,
    "steps": Curve([0.1, 0.2, 0.3, 0.4], [0, 0, 1, 1]),
    "falling and negative": Curve([-3, -1, 2, 50], [7, -1, -2.5, -1e6]),
    "close knots": Curve([0, 1e-320, 1e-314, 1], [0.42, 0.42, 0.44, 0.44]),
    "huge": Curve([-1e100, 1e100], [-1e50, 1e50]),
    "log-odds": Curve(np.linspace(-40, 40, 300), np.sort(rng.normal(-5, 9, 300)), "logit", "logit"),
    "log-odds in": Curve([-9, -4, 1], [0.001, 0.02, 0.5], input_scale="logit"),
    "log-odds out": Curve([-9, -4, 1], [-12, -3, 2], output_scale="logit"),
    "thousands of knots": Curve(np.sort(rng.random(3000)), np.sort(rng.random(3000))),
}
each_curve = pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
each_database = pytest.mark.parametrize("run", [run_duckdb, run_sqlite])


@each_curve
def test_onnx_agrees_at_between_and_beyond_the_knots(curve):
    model = export_onnx(curve)
    onnx.checker.check_model(onnx.load_from_string(model), full_check=True)
    scores = np.append(probes(curve), [np.nan, -np.inf, np.inf])
    predictions = run_onnx(model, scores)
    assert predictions.dtype == np.float64
    assert_allclose(predictions, curve(scores), rtol=1e-11)
    assert run_onnx(model, []).size == 0


@each_curve
@each_database
def test_sql_agrees_at_between_and_beyond_the_knots(curve, run):
    scores = np.append(probes(curve), [-1e308, 1e308])
    *predictions, of_null = run(export_sql(curve, "score"), {"score": [*scores.tolist(), None]})
    assert_allclose(predictions, curve(scores), rtol=1e-9)
    assert of_null is None


@each_database
@pytest.mark.parametrize("scores", [[0, 1], ["0", "1.0e0"]], ids=["integers", "text"])
def test_sql_reads_scores_of_other_types_as_numbers(run, scores):
    assert run(export_sql(LINE, "score"), {"score": scores}) == pytest.approx([0.1, 0.3])


@each_database
def test_segment_and_column_names_stay_text(run):
    names = [
        "O'Brien",
        "'; DROP TABLE bids; --",
        "back\\",
        "nul\0",
        "nul",
        "a\nb",
        "東京",
        "?",
        "7",
    ]
    curves = {name: Curve([0.5], [index]) for index, name in enumerate(names)}
    column, segment_column = 'p"ctr" --', "from, where"
    sql = export_sql_by_segment(LINE, curves, column=column, segment_column=segment_column)
    segments = [*names, "unseen", None]
    predictions = run(sql, {column: [0.5] * len(segments), segment_column: segments})
    assert predictions == pytest.approx([*range(len(names)), 0.2, 0.2])


@each_database
@pytest.mark.parametrize("count", [0, 1200])
def test_sql_takes_any_number_of_segments_even_as_integers(run, count):
    curves = {str(index): Curve([0.5], [index]) for index in range(count)}
    sql = export_sql_by_segment(LINE, curves, column="score", segment_column="segment")
    assert run(sql, {"score": [0.5], "segment": [1199]}) == pytest.approx([1199 if count else 0.2])


@pytest.mark.parametrize("column", ["", "a\0", "a\\", "\ud800"], ids=ascii)
def test_a_column_name_that_sql_cannot_quote_is_refused(column):
    with pytest.raises(InvalidInputError, match="column"):
        export_sql(LINE, column)


def test_without_onnx_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(MissingExtraError, match=r"isocal\[onnx\]"):
        export_onnx(LINE)
