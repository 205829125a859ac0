import pytest

from tests.formats.reading import read, refusal


@pytest.mark.parametrize("header", ["pctr,click", "Prediction,Clicked", "y_prob,y", "prob,clicks"])
def test_usual_names_are_recognised(header):
    assert read(f"{header}\n0.1,1") == {"scores": [0.1], "labels": [1]}


def test_clicks_beside_impressions_are_counts():
    columns = read("pctr,Impressions,Clicks\n0.1,50,3\n0.1,0,1")
    assert columns == {"scores": [0.1, 0.1], "impressions": [50, 0], "clicks": [3, 1]}


def test_two_candidates_are_named_with_the_option_that_chooses():
    body = "pctr,prediction,click\n0.1,0.2,1"
    assert refusal(body) == (
        "both 'pctr' and 'prediction' could be the score column; choose with ?score_column=NAME"
    )
    assert read(body, score_column="Prediction")["scores"] == [0.2]


def test_unknown_names_are_listed_with_the_option_that_names_one():
    body = "Report\n\nbid;p;won;country\n3;0.1;1;FR"
    assert "?score_column=NAME. The columns are 'bid', 'p', 'won', 'country'" in refusal(body)
    assert "?label_column=NAME" in refusal(body, score_column="p")
    assert "?score_column=q names no column" in refusal(body, score_column="q")
    columns = read(body, score_column="p", label_column="won", segment_column="country")
    assert columns == {"scores": [0.1], "labels": [1], "segments": ["FR"]}


def test_a_column_named_for_one_role_is_no_candidate_for_another():
    columns = read("score,target,click\n0.1,women,1", segment_column="target")
    assert columns == {"scores": [0.1], "labels": [1], "segments": ["women"]}


def test_impressions_beside_labels_are_not_ignored_silently():
    body = "score,label,impressions\n0.1,1,40"
    assert "?clicks_column=NAME" in refusal(body)
    assert read(body, label_column="label") == {"scores": [0.1], "labels": [1]}


def test_an_optional_column_can_be_left_out():
    assert read("score,label,time\n0.1,1,noon", timestamp_column="").keys() == {"scores", "labels"}


def test_timestamp_wins_over_date():
    assert read("score,label,date,timestamp\n0.1,1,2024-01-01,60")["timestamps"] == [60]


def test_a_sampling_rate_comes_from_an_option_or_from_a_constant_column():
    assert read("score,label\n0.1,1", negative_sampling_rate=0.1)["negative_sampling_rate"] == 0.1
    body = "score,label,negative_sampling_rate\n0.1,1,10%\n"
    assert read(body)["negative_sampling_rate"] == 0.1
    assert "line 3, column 'negative_sampling_rate': 0.2 is not 0.1" in refusal(body + "0.1,0,0.2")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "no header and no row"),
        (b"0.1,1\n0.2,0", "numbers, not column names"),
        (b"score,score,label\n0.1,0.2,1", "two columns are named 'score'"),
        (b"ORC\x11\x00", "write it as Parquet"),
        (b"PK\x03\x04rest", "Excel workbook"),
        (b"\x89\x00\x01\x02binary", "not CSV"),
    ],
)
def test_a_file_that_is_no_table_is_told_what_it_is(body, cause):
    assert cause in refusal(body)


def test_a_header_alone_is_an_empty_batch():
    assert read("score,label\n") == {"scores": [], "labels": []}
