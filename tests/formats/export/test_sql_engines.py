"""SQL exports in each engine, on typed columns. Spark's need pyspark, and skip without it."""

import sys
from contextlib import nullcontext
from datetime import date
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
import sqlglot
from click.testing import CliRunner
from numpy.testing import assert_allclose

from isocal import Client
from isocal.cli.export import export
from isocal.client import InvalidRequestError
from isocal.formats import MissingExtraError
from isocal.formats.export.sql import export_sql
from tests.bids import bids, requests
from tests.formats.export.engines import postgres, probes, run_duckdb, run_sqlite, spark
from tests.formats.export.test_exports import CURVES, LINE

ENGINES = {
    "duckdb": partial(nullcontext, run_duckdb),
    "sqlite": partial(nullcontext, run_sqlite),
    "postgres": postgres,
    "spark": spark,
}
IDS = [0, 101, 12_345_678, 20_000_000, 10**15]
TEXTS = [
    "New\xa0York",
    "New York",
    "it's",
    "back\\",
    "a\\ b\\'",
    "a\nb",
    "${a}",
    "1.00",
    "1",
    "1.5",
]
# For each kind of name: what the service learns, and what a table's column may hold.
COLUMNS = {
    "booleans": ([True, False], [[True, False], ["True", "FALSE"]]),
    "ids": (IDS, [IDS, [float(i) for i in IDS], pa.array(map(Decimal, IDS), pa.decimal128(38, 9))]),
    "dates": (["2025-03-04", "2025-03-05"], [[date(2025, 3, 4), date(2025, 3, 5)]]),
    "texts": (TEXTS, [TEXTS]),
}


@pytest.fixture(scope="module", params=ENGINES)
def engine(request):
    """The dialect that it needs, and a function that runs an expression in it."""
    with ENGINES[request.param]() as run:
        yield "spark" if request.param == "spark" else None, run


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_a_curve_agrees_and_a_missing_score_gives_null(engine, curve):
    dialect, run = engine
    scores = probes(curve)
    found = run(export_sql(curve, "score", dialect), {"score": [*scores.tolist(), np.nan, None]})
    assert found[-2:] == [None, None]
    assert_allclose(found[:-2], curve(scores), rtol=1e-9)


@pytest.mark.parametrize(
    "scores", [pa.array([0.25], pa.float32()), pa.array([Decimal("0.25")], pa.decimal128(38, 9))]
)
def test_scores_of_other_types(engine, scores):
    dialect, run = engine
    assert run(export_sql(LINE, "score", dialect), {"score": scores}) == pytest.approx([0.15])


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("role", ["fields", "segments"])
def test_a_column_of_any_type_has_the_services_effects(engine, client, model_name, kind, role):
    (dialect, run), (names, columns) = engine, COLUMNS[kind]
    given = {role: {"name": names} if role == "fields" else names}
    scores, clicks = [0.1] * len(names), np.linspace(500, 2000, len(names)).round()
    client.observe(
        model_name, scores, impressions=[10_000] * len(names), clicks=clicks, wait=True, **given
    )
    served = client.predict(model_name, scores, **given)
    assert np.diff(served).min() > 0.005
    sql = client.export(
        model_name, "sql", segment_column="name", dialect=dialect, **{f"all_{role}": True}
    )
    for column in columns:
        assert_allclose(run(sql, {"score": scores, "name": column}), served, rtol=1e-9)


def test_a_number_is_not_taken_for_a_boolean(client, model_name):
    counts = {"impressions": [9000] * 2, "clicks": [500, 2000]}
    client.observe(model_name, [0.1] * 2, fields={"app": [True, False]}, wait=True, **counts)
    found = run_duckdb(
        client.export(model_name, "sql", all_fields=True), {"score": [0.1], "app": [1]}
    )
    assert_allclose(found, client.predict(model_name, [0.1], fields={"app": [1]}))


@pytest.mark.parametrize("config", [{}, {"method": "isotonic"}], ids=["auto", "isotonic"])
def test_a_whole_model(engine, client, model_name, config):
    dialect, run = engine
    client.configure(model_name, **config)
    client.observe(model_name, **bids(6000), wait=True)
    scores, segments, fields = requests(100)
    # PostgreSQL's text cannot hold a NUL, and its dialect leaves such names out.
    fields["campaign"] = [name and name.rstrip("\0") for name in fields["campaign"]]
    sql = client.export(model_name, "sql", all_fields=True, dialect=dialect or "postgres")
    *found, of_nan = run(sql, {"score": [*scores[:-1], np.nan], "segment": segments, **fields})
    served = client.predict(model_name, scores, segments=segments, fields=fields)
    assert found == pytest.approx(served[:-1].tolist(), rel=1e-9, abs=1e-14)
    assert of_nan is None


@pytest.mark.parametrize("dialect", ["spark", "bigquery", "snowflake", "trino"])
@pytest.mark.parametrize("whole", ["--all-segments", "--all-fields"])
def test_another_dialect_means_the_same_once_translated_back(
    client, service, model_name, dialect, whole
):
    counts = {"impressions": [9000] * 2, "clicks": [500, 2000]}
    names = ["it's\\", "101"]
    client.observe(model_name, [0.1, 0.2], segments=names, wait=True, **counts)
    flags = ["--dialect", dialect, whole, "--column", "p ctr", "--url", service.url]
    sql = CliRunner().invoke(export, [model_name, *flags]).stdout
    (back,) = sqlglot.transpile(sql, read=dialect, write="duckdb")
    found = run_duckdb(back.encode(), {"p ctr": [0.15] * 2, "segment": names})
    assert_allclose(found, client.predict(model_name, [0.15] * 2, segments=names), rtol=1e-9)


def test_a_dialect_must_be_known_and_for_sql(client, model_name):
    client.observe(model_name, [0.1, 0.2], [0, 1], wait=True)
    with pytest.raises(InvalidRequestError, match="bigquery"):
        client.export(model_name, "sql", dialect="sparkle")
    with pytest.raises(InvalidRequestError, match="format=sql"):
        client.export(model_name, "json", dialect="spark")


def test_only_other_dialects_need_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    assert export_sql(LINE, "p", "postgres") == export_sql(LINE, "p")
    with pytest.raises(MissingExtraError, match=r"isocal\[sql\]"):
        export_sql(LINE, "p", "spark")
