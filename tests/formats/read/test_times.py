"""Times that are local, or spread over columns, titles and folders."""

import subprocess
import sys
from datetime import date, datetime, time

import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from isocal import Calibrator
from isocal.calibration.config import ModelConfig
from isocal.cli.files import open_log
from isocal.formats import ReadOptions
from tests.formats.reading import parquet, quietly, read, refusal, warnings, zipped

ROW = "score,label\n0.1,0\n"


def at(*texts, zone="UTC"):
    return [pd.Timestamp(text, tz=zone).timestamp() for text in texts]


def test_a_report_by_date_and_hour():
    columns = quietly(
        "Date,Hour of day,pctr,Impressions,Clicks\n"
        "2025-03-04,0,0.1,100,50\n2025-03-04,23,0.1,100,10"
    )
    calibrator = Calibrator(method="isotonic", binning="exact", half_life=3600)
    assert_allclose(calibrator.partial_fit(**columns).predict([0.1]), 0.1, rtol=1e-5)


@pytest.mark.parametrize(
    ("header", "row", "clock"),
    [
        ("Date,hour", "20250304,23", "23:00"),
        ("date,hr", "2025-03-04 00:00:00,23.0", "23:00"),
        ("Date,Time", "4 Mar 2025,11:05 PM", "23:05"),
        ("timestamp,date", "23:05:09,2025-03-04", "23:05:09"),
        ("Date,Time of day (ad account time zone)", "2025-03-04,23:00:00 - 23:59:59", "23:00"),
        ("date,hour", "2025-03-04,22-23", "22:00"),
        ("date,heure", "2025-03-04,9h30", "09:30"),
        ("date,hour,minute", "2025-03-04,9,5", "09:05"),
        ("year,month,day,hour", "2025,3,4,23", "23:00"),
        ("timestamp,hour", "2025-03-04 10:00,6", "10:00"),
    ],
)
def test_a_time_in_parts(header, row, clock):
    assert quietly(f"score,label,{header}\n0.1,0,{row}")["timestamps"] == at(f"2025-03-04 {clock}")


def test_typed_parts_and_an_hour_that_is_also_a_field():
    base = {"score": [0.1], "label": [0], "date": [date(2025, 3, 4)]}
    assert quietly(parquet(base | {"time": [time(23, 5)]}))["timestamps"] == at("2025-03-04 23:05")
    found = quietly(parquet(base | {"hour": [23]}), field_column=["hour"])
    assert (found["timestamps"], found["fields"]) == (at("2025-03-04 23:00"), {"hour": ["23"]})


def test_the_hour_is_not_added_to_a_time_that_has_it():
    body = (
        "score,label,ts,hour\n" + "0.1,0,2025-03-04 00:00,0\n" * 2000 + "0.1,0,2025-03-04 05:00,5"
    )
    assert read(body)["timestamps"][-1:] == at("2025-03-04 05:00")


@pytest.mark.parametrize(
    ("header", "rows", "option", "clock"),
    [
        ("date,signup_hour", ["2025-03-04,7"], "time_of_day_column", "07:00"),
        ("date,Zeit", ["2025-03-04,07:00"], "time_of_day_column", "07:00"),
        ("ts,hour", ["1741046400,7"], "time_of_day_column", "07:00"),
        ("date,godzina", [f"2025-03-04,{h}" for h in range(24)], "time_of_day_column", "00:00"),
        ("date,created", ["2025-03-04,2025-03-04 07:00"], "timestamp_column", "07:00"),
        ("site,Day", ["a,2025-03-04"], "timestamp_column", "00:00"),
        ("site,served_at", ["a,1741046400000"], "timestamp_column", "00:00"),
        ("ts,user_tz", ["2025-03-04 09:00,Asia/Tokyo"], "time_zone_column", "00:00"),
        ("ts,where", ["2025-03-04 09:00,GMT+9"], "time_zone_column", "00:00"),
        ("ts,offset", ["2025-03-04 09:00,+0900"], "time_zone_column", "00:00"),
        ("ts,zone", ["2025-03-04 09:00,JST"], "time_zone_column", "00:00"),
        ("ts,utc_offset", ["2025-03-04 09:00,9"], "time_zone_column", "00:00"),
    ],
)
def test_what_may_be_part_of_the_time_gets_a_warning(header, rows, option, clock):
    body = f"score,label,{header}\n" + "".join(f"0.1,0,{row}\n" for row in rows)
    name = header.split(",")[1]
    assert f"?{option}={name}" in warnings(body)
    assert quietly(body, **{option: name})["timestamps"][:1] == at(f"2025-03-04 {clock}")
    quietly(body, **{option: ""})


def test_unused_times_of_clicks_get_a_warning():
    body = "score,label,ts,bought\n0.4,0,1741046400,\n0.4,1,1741046400,2025-03-04T01:00Z"
    assert "?label_timestamp_column=bought" in warnings(body)


def test_other_times_and_zones_beside_a_whole_time_get_none():
    quietly("score,label,ts,hour,day,timezone\n0.1,0,2025-03-04T09:00Z,4,2025-03-04,Asia/Tokyo")


@pytest.mark.parametrize(
    ("title", "zone"),
    [
        ("Time zone: America/New_York", "America/New_York"),
        ("Time zone,(GMT-08:00) Pacific Time", "America/Los_Angeles"),
        ("Made 2025-07-05 UTC\nTime zone: +09:00", "Asia/Tokyo"),
        ('"Report (all times PST)"', "America/Los_Angeles"),
        ("Campaigns, 2025-07-01 - 2025-07-04 (UTC+05:30)", "Asia/Kolkata"),
        ("(GMT+10:00) Eastern Time - Brisbane", "Australia/Brisbane"),
    ],
)
def test_a_title_gives_the_zone(title, zone):
    body = f"{title}\n\nDate,Hour,score,label\n2025-07-04,9,0.1,0"
    assert read(body)["timestamps"] == at("2025-07-04 09:00", zone=zone)
    assert "?time_zone=NAME" in warnings(body)
    assert quietly(body, time_zone="UTC")["timestamps"] == at("2025-07-04 09:00")


def test_an_hour_that_cannot_be_read_gets_a_warning():
    assert "time of day" in warnings("date,hour,score,label\n2025-03-04,morning,0.1,0")


@pytest.mark.parametrize(
    "title", ["Made 2025-07-05 UTC\nTime zone: IST", "Report (AEST)", "All times in Beijing time"]
)
def test_a_zone_that_cannot_be_told_gets_a_warning(title):
    assert "read as UTC" in warnings(f"{title}\nts,score,label\n2025-07-04 09:00,0.1,0")
    quietly("LAST MONTH'S COST\nts,score,label\n2025-07-04 09:00,0.1,0")
    quietly("Time zone: UTC\nts,score,label\n2025-07-04 09:00,0.1,0")


def test_a_column_of_zones():
    zones = ["Asia/Tokyo", "America/New_York", "+02:00"]
    body = "ts,Time zone,score,label\n" + "".join(f"2025-07-04 09:00,{z},0.1,0\n" for z in zones)
    assert read(body)["timestamps"] == [at("2025-07-04 09:00", zone=zone)[0] for zone in zones]
    assert "line 5" in refusal(body + "2025-07-04 09:00,,0.1,0")


def test_a_zone_follows_daylight_saving_and_leaves_other_times_alone():
    local = ["2025-03-09 01:59", "2025-03-09 03:00", "9 Mar 2025 3:00 PM", "2025-11-02"]
    whole = ["2025-03-09T03:00Z", "2025-03-09 04:00+01:00", "9 Mar 2025 03:00 UTC", "1741489200"]
    body = "score\tlabel\tts\tlabel_timestamp\n" + "".join(
        f"0.1\t1\t{t}\t{t}\n" for t in local + whole
    )
    found = quietly(body, time_zone="America/New_York")
    expected = at(*local, zone="America/New_York") + at("2025-03-09 03:00") * 4
    assert found["timestamps"] == found["label_timestamps"] == expected
    for zone, meant in [(None, "Asia/Tokyo"), ("UTC", "UTC")]:
        times = pa.array([datetime(2025, 3, 4)], pa.timestamp("s", zone))
        body = parquet({"score": [0.1], "label": [0], "ts": times})
        assert read(body, time_zone="GMT+9")["timestamps"] == at("2025-03-04", zone=meant)


def test_an_unknown_zone_is_refused():
    with pytest.raises(ValidationError, match="not a time zone"):
        ReadOptions(time_zone="Mars/Olympus")


def zoned_parquet(zone):
    times = pa.array([1741046400, 1741050000], pa.timestamp("s", zone))
    inner = pa.StructArray.from_arrays([times], ["at"])
    return parquet(
        {
            "score": [0.1] * 2,
            "impressions": [9] * 2,
            "clicks": [1] * 2,
            "ts": times,
            "fields": inner,
        }
    )


@pytest.mark.parametrize("zone", ["GMT+8", "Z", "+08:00", "Nowhere/City"])
def test_parquet_times_in_any_zone(zone):
    assert read(zoned_parquet(zone))["timestamps"] == [1741046400, 1741050000]


def test_zones_on_a_system_with_no_zone_files(tmp_path):
    code = (
        "import sys; from tests.formats.reading import read\n"
        "print(read(sys.stdin.buffer.read())['timestamps'][0],"
        " read('score,label,ts\\n0.1,0,2025-03-04 09:00', time_zone='Asia/Tokyo')['timestamps'][0])"
    )
    run = subprocess.run(
        ["env", "PYTHONTZPATH=", f"TZDIR={tmp_path}", sys.executable, "-c", code],
        input=zoned_parquet("Asia/Tokyo"),
        capture_output=True,
        check=True,
    )
    assert run.stdout.split() == [b"1741046400.0"] * 2


def from_folder(folder, names, **options):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(ROW)
    with open_log([str(folder)], ReadOptions(**options), ModelConfig()) as log:
        (batch,) = log.batches(100, "")
        return batch.timestamps, " ".join(log.warnings)


@pytest.mark.parametrize(
    ("path", "clock"),
    [
        ("date=2025-03-0{}/a.csv", ""),
        ("dt=2025030{}/hour=23/a.csv", "23:00"),
        ("year=2025/month=3/day={}/hr=07/a.csv", "07:00"),
        ("2025-03-0{}/a.csv", ""),
        ("2025/03/0{}/23/a.csv", "23:00"),
    ],
)
def test_dates_in_folders_names(tmp_path, path, clock):
    names = [path.format(day) for day in (4, 5)]
    expected = at(f"2025-03-04 {clock}", f"2025-03-05 {clock}")
    assert from_folder(tmp_path, names)[0].tolist() == expected
    assert read(zipped(dict.fromkeys(names, ROW)))["timestamps"] == expected
    assert from_folder(tmp_path, names, timestamp_column="") == (None, "")


def test_dates_in_files_names_may_be_those_of_the_export(tmp_path):
    names = ["clicks_2025-03-04.csv", "clicks_20250305.csv"]
    assert "?timestamp_column=@path" in from_folder(tmp_path, names)[1]
    times, warning = from_folder(tmp_path, names, timestamp_column="@path")
    assert (sorted(times), warning) == (at("2025-03-04", "2025-03-05"), "")
    assert from_folder(tmp_path / "2025-03-04", ["a.csv", "b.csv"]) == (None, "")
