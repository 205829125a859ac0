import pytest

from isocal.calibration.config import ModelConfig
from tests.formats.reading import read, read_with_skipped, refusal

TOP = "id,pctr,click,weight\na,0.1,0,1\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,n/a,1,1", "line 3, column 'pctr': 'n/a' is not a number"),
        ("b,,1,1", "line 3, column 'pctr': the value is missing"),
        ("b,NaN,1,1", "line 3, column 'pctr': must be a finite number, got nan"),
        ("b,1.5,1,1", "line 3, column 'pctr': must be from 0 to 1, got 1.5"),
        ("b,0.2,maybe,1", "line 3, column 'click': 'maybe' is not a number, true or false"),
        ("b,0.2,1,-1", "line 3, column 'weight': must be from 0"),
        ("b,0,2,1,1", "line 3: 'b,0,2,1,1' has 5 fields, but the header has 4"),
        ("b,0.2", "line 3: 'b,0.2' has 2 fields"),
        ('"b,0.2,1,1', "line 3: '\"b,0.2,1,1' has a stray or unclosed quote"),
    ],
)
def test_a_bad_row_is_reported_by_line_and_value_or_skipped_and_counted(row, message):
    body = f"{TOP}{row}\nc,0.3,1,1\n"
    assert refusal(body).startswith(message)
    assert refusal(body).endswith("?skip_bad_rows=true")
    columns, skipped = read_with_skipped(body, skip_bad_rows=True)
    assert (columns["scores"], skipped) == ([0.1, 0.3], 1)


def test_the_earliest_bad_row_is_the_one_reported():
    assert refusal(TOP + "b,0.2,7,1\nc,nan,1,1\nd,x,1,1\ne").startswith("line 3, column 'click'")


def test_lines_count_titles_blanks_and_line_breaks_in_values():
    body = "Title\n\nnote,score,label\n" + '"a\nb",0.1,0\n\n' * 20_000 + "c,oops,1\n"
    assert refusal(body).startswith("line 60004,")


def test_many_bad_rows_are_all_counted():
    rows = ["0.1,0", "7,0", "0.2,1", "0.3,7", "x,1"] * 1000
    columns, skipped = read_with_skipped("\n".join(["score,label", *rows]), skip_bad_rows=True)
    assert (columns["scores"], skipped) == ([0.1, 0.2] * 1000, 3000)


def test_skipping_every_row_is_an_error():
    assert "no row could be read" in refusal("score,label\n7,0\n", skip_bad_rows=True)


def test_an_open_quote_does_not_swallow_the_rows_below():
    body = 'score,label,note\n0.1,0,"open\n' + "0.2,1,x\n" * 500 + '0.3,1,end"\n'
    columns, skipped = read_with_skipped(body, skip_bad_rows=True)
    assert (len(columns["scores"]), skipped) == (501, 1)


def test_a_row_of_totals_is_not_counted_as_data():
    body = "campaign,score,impressions,clicks\na,0.1,10,1\nb,0.2,10,2\nTotal,0.15,20,3\n"
    assert refusal(body).startswith("line 4: 'Total' begins a row of totals")
    assert len(read(body.replace("\na,", "\nTotal,"))["scores"]) == 3


def test_data_above_the_header_is_not_taken_for_a_title():
    assert refusal("0.1,1\nscore,label\n0.2,0").startswith("line 1: '0.1,1' is data")


def test_the_ranges_are_those_of_the_model():
    config = ModelConfig(score_type="real", label_type="real")
    assert read("score,label\n-3,7", config=config) == {"scores": [-3], "labels": [7]}
    assert "line 2, column 'clicks'" in refusal("score,impressions,clicks\n0.1,2,3")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"score": 0.2, "label"', "is not a JSON object"),
        ("[0.2, 1]", "is not a JSON object"),
        ("[" * 5000, "nested too deeply"),
        ('{"score": null, "label": 1}', "the value is missing"),
        ('{"label": 1}', "the value is missing"),
        ('{"score": true, "label": 1}', "True is not a number"),
        ('{"score": [0.2], "label": 1}', "is not a number"),
        ('{"score": NaN, "label": 1}', "got nan"),
        ('{"score": 0.2, "label": 1, "segment": "\\ud800"}', "is not a segment's name"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_ndjson_line_is_reported(line, message):
    problem = refusal('{"score": 0.1, "label": 0}\n\n' + line)
    assert problem.startswith("line 3")
    assert message in problem
