"""Spellings of numbers and dates."""

from datetime import UTC, datetime

import pytest

from isocal.calibration.config import ModelConfig
from tests.formats.reading import read, read_with_report, refusal

REAL = ModelConfig(score_type="real")
MIDNIGHT = datetime(2024, 3, 14, tzinfo=UTC).timestamp()
EVENING = datetime(2024, 3, 14, 21, 5, tzinfo=UTC).timestamp()


def dated(*dates):
    return "score\tlabel\ttimestamp\n" + "".join(f"0.1\t1\t{date}\n" for date in dates)


@pytest.mark.parametrize(
    ("score", "weight", "expected"),
    [
        ("0.5", "1,234", 1234),
        ("0,5", "1,234", 1.234),
        ("0.5", "1.234", 1.234),
        ("0,5", "1.234", 1234),
        ("0,5", "1.234.567,5", 1234567.5),
        ("0.5", "1,234.5", 1234.5),
        ("0,5", "1\u00a0234,5", 1234.5),
        ("0.5", "1'234.5", 1234.5),
        ("0,5", "1,1%", 0.011),
    ],
)
def test_other_numbers_show_what_a_separator_means(score, weight, expected):
    assert read(f"weight;score;label\n{weight};{score};1")["weights"] == [expected]


def test_the_number_that_settles_it_may_come_much_later():
    body = "score;label\n" + "1.234;0\n" * 30_000 + "0,5;1\n"
    assert read(body, config=REAL)["scores"][0] == 1234


def test_a_separator_that_nothing_explains_is_asked_about():
    body = "score;label\n1,234;1"
    assert "'1,234' could be 1234 or 1.234" in refusal(body, config=REAL)
    assert read(body, config=REAL, decimal="comma")["scores"] == [1.234]
    assert read(body, config=REAL, decimal="point")["scores"] == [1234]


def test_a_json_number_never_has_thousands_points():
    body = '{"score":"0,5","label":1,"weight":1.234}\n{"score":"0,5","label":1,"weight":"2"}'
    assert read(body)["weights"] == [1.234, 2]


@pytest.mark.parametrize(
    "date",
    [
        *("2024-03-14", "2024/3/14", "14/03/2024", "3/14/2024", "14.03.2024", "3/14/24"),
        *("14 Mar 2024", "March 14th, 2024", "14-Mar-24", "Thursday, 14 March 2024"),
        *("20240314", "2024年3月14日", "3/14/2024 12:00 AM"),
    ],
)
def test_spellings_of_a_date(date):
    assert read(dated(date))["timestamps"] == [MIDNIGHT]


@pytest.mark.parametrize(
    "time",
    [
        *("2024-03-14T21:05:00Z", "2024-03-14 21:05", "2024-03-14T22:05:00.000+01:00"),
        *("2024-03-14 21:05:00 UTC", "3/14/2024 9:05 PM", "14.03.2024 21:05:00,0"),
        *("Thu, 14 Mar 2024 21:05:00 GMT", "14/Mar/2024:16:05:00 -0500"),
        *("Thu Mar 14 21:05:00 2024", "Thu Mar 14 21:05:00 UTC 2024", "20240314210500000"),
        *("1710450300", "1710450300000", "1710450300000000", "1.7104503e18"),
    ],
)
def test_spellings_of_a_time(time):
    assert read(dated(time, time))["timestamps"] == [EVENING] * 2


@pytest.mark.parametrize("text", ["soon", "2024-02-30", "14 Mar", "3/14/2024 25:00", "13/13/2024"])
def test_what_is_no_date_is_a_bad_row(text):
    assert f"line 3, column 'timestamp': '{text}' is not a date" in refusal(dated("3/14/24", text))


def test_day_or_month_first_is_asked_about():
    body = dated("01/02/2024")
    assert "'01/02/2024'" in refusal(body)
    assert "?date_order=dmy or ?date_order=mdy" in refusal(body, skip_bad_rows=True)
    assert read(body, date_order="dmy") == read(dated("2024-02-01"))
    assert read(body, date_order="mdy") == read(dated("2024-01-02"))


def test_a_date_far_down_the_file_settles_day_or_month_first():
    times = read(dated(*["01/03/2024"] * 20_000, "14/03/2024"))["timestamps"]
    assert (times[0], times[-1]) == (MIDNIGHT - 13 * 86400, MIDNIGHT)


def test_year_first_or_last_is_asked_about():
    assert "?date_order=ymd" in refusal(dated("24-03-14"))
    assert read(dated("24-03-14"), date_order="ymd")["timestamps"] == [MIDNIGHT]


def test_a_spreadsheet_serial_is_asked_about():
    body = dated("45365.8784722222")
    assert "?time_unit=spreadsheet or ?time_unit=s" in refusal(body)
    assert read(body, time_unit="spreadsheet")["timestamps"] == [EVENING]
    assert read(body, time_unit="s")["timestamps"] == [45365.8784722222]


@pytest.mark.parametrize("packed", ["2024031421", "202403142100", "2024031421.0"])
def test_packed_hours_are_not_unix_time(packed):
    assert read(dated(packed))["timestamps"] == [EVENING - 300]
    assert read(dated(packed), time_unit="s")["timestamps"] == [float(packed)]


@pytest.mark.parametrize(
    ("time", "unit", "seconds"),
    [
        ("24031421", "yymmdd", EVENING - 300),
        ("240314", "yymmdd", MIDNIGHT),
        ("202403", "yyyymmdd", MIDNIGHT - 13 * 86400),
        ("19796", "days", MIDNIGHT),
    ],
)
def test_shorter_dates_are_asked_about(time, unit, seconds):
    assert f"?time_unit={unit} or ?time_unit=s" in refusal(dated(time))
    assert read(dated(time), time_unit=unit)["timestamps"] == [seconds]


def test_a_packed_date_that_does_not_exist_is_a_bad_row():
    assert "line 3" in refusal(dated("2024022800", "2024023000", "2024030100"))


def test_unix_time_that_could_be_packed_stays_unix_time():
    assert read(dated("1710211200"))["timestamps"] == [1710211200]


def test_each_unix_time_has_its_own_unit():
    assert read(dated("1710450300", "1710450300000"))["timestamps"] == [EVENING] * 2


def test_a_packed_date_that_spark_wrote_as_a_float():
    assert read(dated("2.0240314E7"))["timestamps"] == [MIDNIGHT]


@pytest.mark.parametrize("time", ["14032024", "2024074", "202411.5", "475125", "2024"])
def test_times_that_would_fall_in_the_1970s_get_a_warning(time):
    assert "read as seconds" in read_with_report(dated(time))[1].warnings["early times"]
    assert not read_with_report(dated(time), time_unit="s")[1].warnings
    assert not read_with_report(dated("0", time))[1].warnings


@pytest.mark.parametrize(
    "time", ["2024-03-14 17:05:00.000 America/New_York", "2024-03-14T22:05+01:00[Europe/Paris]"]
)
def test_a_zone_by_name(time):
    assert read(dated(time))["timestamps"] == [EVENING]
    assert "is not a date" in refusal(dated("2024-03-14 17:05:00 Mars/Olympus"))
