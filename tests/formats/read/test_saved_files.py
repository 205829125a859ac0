"""A file gives the same observations however it was saved."""

import csv
import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

from isocal.calibration.config import ModelConfig
from isocal.formats import ReadOptions
from isocal.formats.read.reader import ObservationReader
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from tests.formats.reading import arrow_file, arrow_stream, parquet, read, refusal

CLEAN = "score,label,segment\n0.012,0,Zürich\n0.3,1,São Paulo\n"
NDJSON = (
    '{"score": 0.012, "label": 0, "segment": "Zürich"}\n'
    '{"segment": "São Paulo", "label": true, "score": "0.3"}\n'
)
EXPECTED = {"scores": [0.012, 0.3], "labels": [0, 1], "segments": ["Zürich", "São Paulo"]}

RESAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "big-endian UTF-16": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "one stray byte": lambda text: text.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no final line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "code fence": lambda text: f"```text\n{text}```\n",
    "comment": lambda text: f"# exported on Monday\n{text}",
    "gzip": lambda text: gzip.compress(text.encode()),
    "joined gzips": lambda text: (
        gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode())
    ),
}
TABLES = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'score,label,segment\n"0,012",0,Zürich\n"0,3",1,São Paulo',
    "spaces after commas": CLEAN.replace(",", ", "),
    "a title": "Scores and clicks\nExported,2024-03-14\n\n" + CLEAN,
    "a title with an open quote": '"Weekly report\n' + CLEAN,
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header case and spaces": CLEAN.replace("score,label,segment", " Score ,LABEL,Segment "),
    "usual names": CLEAN.replace("score,label", "pCTR,is_clicked"),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n,,,\n",
    "extra columns": ',segment,label,score,note\n0,Zürich,0,0.012,"a,\nb"\n1,São Paulo,1,0.3\n',
    "yes and no": CLEAN.replace(",0,", ",No,").replace(",1,", ",YES,"),
    "true and false": CLEAN.replace(",0,", ",False,").replace(",1,", ",TRUE,"),
    "labels with points": CLEAN.replace(",0,", ",0.0,").replace(",1,", ",1.0,"),
    "percentages": CLEAN.replace("0.012", "1.2%").replace("0.3", "30 %"),
    "percent in the header": "Score (%),label,segment\n1.2,0,Zürich\n30,1,São Paulo",
    "exponents": CLEAN.replace("0.012", "1.2E-02"),
    "full-width digits": CLEAN.replace("0.012", "０．０１２"),
    "padded names": CLEAN.replace("Zürich", " Zürich\0\0"),
}


@pytest.mark.parametrize("text", [CLEAN, NDJSON], ids=["csv", "ndjson"])
@pytest.mark.parametrize("way", RESAVED)
def test_text_reads_the_same_however_it_was_saved(text, way):
    assert read(RESAVED[way](text)) == EXPECTED


@pytest.mark.parametrize("way", TABLES)
def test_a_table_reads_the_same_however_it_was_laid_out(way):
    assert read(TABLES[way]) == EXPECTED


def test_columns_may_be_separated_by_spaces():
    assert read("score and click\nclick  pctr\n0  0.1\n") == {"scores": [0.1], "labels": [0]}


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("東京", "shift_jis")])
def test_another_code_page_is_asked_for_and_not_guessed(name, encoding):
    body = f"score,label,segment\n0.1,1,{name}\n".encode(encoding)
    assert "line 2" in refusal(body)
    assert "?encoding=" in refusal(body)
    assert read(body, encoding=encoding)["segments"] == [name]


def test_the_code_page_of_an_unused_column_does_not_matter():
    assert read("score,label,город\n0.1,1,Москва\n".encode("cp1251"))["scores"] == [0.1]


def test_every_format_gives_the_batches_that_were_written():
    rng = np.random.default_rng(0)
    rows = 20_000
    columns = {
        "score": rng.random(rows).tolist(),
        "label": rng.integers(0, 2, rows).tolist(),
        "segment": rng.choice(["a", 'say "b"', "two\nlines, here"], rows).tolist(),
    }
    text = io.StringIO()
    csv.writer(text).writerows([columns, *zip(*columns.values(), strict=True)])
    records = pd.DataFrame(columns).to_dict("records")
    bodies = [
        text.getvalue().encode(),
        "\n".join(map(json.dumps, records)).encode(),
        parquet(columns, row_group_size=7000),
        arrow_file(columns, "zstd"),
        arrow_stream(columns),
    ]
    for body in bodies + [gzip.compress(body, 1) for body in bodies]:
        source = Source(lambda body=body: io.BytesIO(body))
        batches = list(
            ObservationReader([source], Reading(ReadOptions()), ModelConfig()).batches(6000)
        )
        assert list(map(len, batches)) == [6000, 6000, 6000, 2000]
        assert np.concatenate([batch.scores for batch in batches]).tolist() == columns["score"]
        assert np.concatenate([batch.labels for batch in batches]).tolist() == columns["label"]
        assert [n for batch in batches for n in batch.segments.to_list()] == columns["segment"]


def test_a_segment_key_may_first_appear_late_in_ndjson():
    body = '{"score":0.1,"label":0}\n' * 100_000 + '{"score":0.2,"label":1,"segment":7}'
    assert read(body)["segments"] == [None] * 100_000 + ["7"]
    assert "every row must have it" in refusal(body.replace("segment", "weight"))


@pytest.mark.parametrize("name", ["fte_games.csv.gz", "open_bandit.csv.gz"])
def test_real_logs_read_as_pandas_reads_them(data_dir, name):
    frame = pd.read_csv(data_dir / name, converters={"score": float})
    times = pd.to_datetime(frame.timestamp, utc=True, format="ISO8601")
    columns = read((data_dir / name).read_bytes())
    assert columns["scores"] == frame.score.tolist()
    assert columns["labels"] == frame.label.tolist()
    assert columns["segments"] == frame.segment.tolist()
    assert columns["timestamps"] == [time.to_pydatetime().timestamp() for time in times]
