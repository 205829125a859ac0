import gzip
import io
import sys
import zipfile
from datetime import UTC, date, datetime, time

import openpyxl
import pytest

from isocal.formats import MissingExtraError, TooLargeError
from tests.formats.reading import quietly, read, read_with_skipped, refusal, warnings, zipped

TABLE = [["score", "impressions", "clicks"], [0.1, 100, 5]]
COUNTS = {"scores": [0.1], "impressions": [100], "clicks": [5]}


def workbook(edit=lambda book: None, **sheets):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(sink)
    return sink.getvalue()


def test_a_sheet_is_read_however_it_is_packed():
    body = workbook(Report=TABLE)
    for packed in (body, gzip.compress(body), zipped({"a.xlsx": body, "~$a.xlsx": b"lock"})):
        assert quietly(packed) == COUNTS


def test_titles_types_and_totals():
    rows = [
        ["Time zone: Asia/Tokyo"],
        [],
        ["Date", "Time", "pCTR %", "Impr.", "Clicks", "segment"],
        [date(2025, 3, 4), time(9), 0.011, 1000, 5, 101],
        [datetime(2025, 3, 4), time(10), 2.5, 500, 4],
        ["Total", None, 0.02, 1500, 9],
    ]

    def as_percentage(book):
        book["Report"]["C4"].number_format = "0.0%"

    body = workbook(as_percentage, Report=rows)
    assert refusal(body).startswith("row 6")
    found, _ = read_with_skipped(body, skip_bad_rows=True)
    assert (found["scores"], found["segments"]) == ([0.011, 0.025], ["101", None])
    assert found["timestamps"] == [datetime(2025, 3, 4, h, tzinfo=UTC).timestamp() for h in (0, 1)]


def test_the_sheet_with_the_table_is_chosen_unless_there_are_two():
    assert read(workbook(Cover=[["Made by", "us"]], Data=TABLE)) == COUNTS
    body = workbook(March=TABLE, April=[TABLE[0], [0.2, 10, 1]])
    assert "'March', 'April' with ?sheet=NAME" in refusal(body)
    assert read(body, sheet="april")["scores"] == [0.2]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1/10"])
def test_an_error_or_a_formula_with_no_result_is_a_bad_row(cell):
    assert refusal(workbook(A=[*TABLE, [cell, 10, 1]])).startswith("row 3, column 'score'")


def test_merged_names_and_rounded_ids_get_a_warning():
    rows = [["segment", "score", "label"], [1.2021e17, 0.1, 0], [None, 0.1, 0]]
    found = warnings(workbook(lambda book: book["A"].merge_cells("A2:A3"), A=rows))
    assert "A2:A3" in found
    assert "lost digits" in found


def rewritten(body, old, new):
    with zipfile.ZipFile(io.BytesIO(body)) as archive:
        assert old in archive.read("xl/worksheets/sheet1.xml")
        return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def test_a_sheet_that_understates_its_size_is_read_whole():
    assert read(rewritten(workbook(A=TABLE), b'ref="A1:C2"', b'ref="A1"')) == COUNTS


def test_damage_and_excess_are_refused():
    body = workbook(A=TABLE)
    assert "cannot be read" in refusal(rewritten(body, b"</row>", b"<"))
    assert "rows" in refusal(rewritten(body, b'<row r="2"', b'<row r="999999999999"'))
    with pytest.raises(TooLargeError):
        read(rewritten(body, b"</row>", b"</row>" + b" " * 2**20), max_bytes=2**20)


def test_without_the_library_the_extra_is_named(monkeypatch):
    body = workbook(A=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match=r"isocal\[excel\]"):
        read(body)
