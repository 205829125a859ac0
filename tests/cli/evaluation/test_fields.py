import json
import re

import numpy as np
import pytest

ROWS = 30_000
AUTO = ("--method", "auto")


@pytest.fixture
def log(click_log):
    """Only the site matters, and one site is far worse than the rest."""
    random = np.random.default_rng(1)
    sites = random.choice([*"abcdefg", "<b>"], ROWS)
    return click_log(ROWS, np.where(sites == "<b>", 0.1, 1)).assign(
        site=sites, device=random.choice(["ios", "android"], ROWS)
    )


def test_fields_and_their_worst_values_are_ranked_everywhere(isocal, evaluate, save, log, tmp_path):
    flags = (*AUTO, "--field-column", "device", "--field-column", "site")
    site, device = evaluate(log, *flags, "--values", 3)["fields"]
    assert (site["name"], site["value_count"], len(site["values"])) == ("site", 8, 3)
    worst, rows = site["values"][0], log[log.site == "<b>"]
    assert worst["observed_over_raw"] == pytest.approx(rows.click.sum() / rows.pctr.sum(), rel=0.01)
    assert worst["observed_over_raw_lower"] < 0.1 < worst["observed_over_raw_upper"]
    assert all(value["lower"] < 1 < value["upper"] for value in device["values"])

    report = tmp_path / "report.html"
    printed = isocal("evaluate", save(log), "--batches", 5, *flags, "--report", report).stdout
    assert re.search(r"^site +<b> +3,\d+ +\d+ +0\.\d+ \(0\.\d+ to 0\.\d+\)", printed, re.MULTILINE)
    assert "android" not in printed
    assert "<td>site</td><td>&lt;b&gt;</td>" in report.read_text()


@pytest.mark.parametrize("kind", ["csv", "parquet", "ndjson", "stdin"])
def test_only_a_column_that_would_help_is_suggested(isocal, log, tmp_path, kind):
    random = np.random.default_rng(2)
    log = log.assign(
        request=[f"r{row}" for row in range(ROWS)],
        user=random.integers(0, 5000, ROWS),
        price=random.random(ROWS),
        shard=np.arange(ROWS) // 1000,
        revenue=log.click * random.integers(1, 10**6, ROWS),
        outcome_code=np.where(log.click, "yes", "no"),
        url="x" * 600,
        site_and_slot=log.site + random.integers(0, 20, ROWS).astype(str),
    )
    path = tmp_path / f"log.{kind}"
    if kind == "parquet":
        log.assign(tags=[[1]] * ROWS, seen=np.datetime64("2024-01-01")).to_parquet(path)
    elif kind == "ndjson":
        log.to_json(path, orient="records", lines=True)
    else:
        log.to_csv(path, index=False)
    file, stdin = ("-", path.read_text()) if kind == "stdin" else (path, None)
    found = json.loads(
        isocal("evaluate", file, *AUTO, "--batches", 3, "--json", stdin=stdin).stdout
    )
    assert found["suggested_fields"]["columns"] == ["site"]
    assert found["leaking_columns"] == ["revenue", "outcome_code"]
    assert found["notes"][0].endswith("add: --field-column site")
    assert found["warnings"] == []


def test_the_promised_gain_is_the_one_that_the_flag_brings(evaluate, log):
    without = evaluate(log, *AUTO, "--batches", 20)
    followed = evaluate(log, *AUTO, "--batches", 20, "--field-column", "site")
    losses = [found["results"]["auto"]["log_loss"] for found in (followed, without)]
    assert without["suggested_fields"]["gain"] == pytest.approx(1 - losses[0] / losses[1], rel=0.01)
    assert followed["suggested_fields"] is None


def test_many_meaningless_columns_raise_no_alarm_even_under_drift(evaluate, click_log):
    random = np.random.default_rng(3)
    noise = {f"c{n}": random.integers(0, 2 + n**2, ROWS) for n in range(40)}
    log = click_log(ROWS, np.linspace(0.2, 2, ROWS)).assign(**noise)
    found = evaluate(log, *AUTO)
    assert (found["suggested_fields"], found["notes"]) == (None, [])


def test_a_field_that_gives_the_label_away_is_warned_of(evaluate, log):
    log = log.assign(bought=log.click * (np.arange(ROWS) % 10 == 0))
    found = evaluate(log, *AUTO, "--field-column", "bought")
    leak, hold = found["warnings"]
    assert "'bought' gives the label away" in leak
    assert "The data of bought '1' are held" in hold
    assert found["holds"][0]["values"] == [{"field": "bought", "value": "1"}]


def test_columns_are_suggested_for_real_labels(evaluate, log):
    spent = np.random.default_rng(4).poisson(3 + 20 * log.pctr + 2 * (log.site == "a"))
    found = evaluate(log.assign(click=spent, bill=spent), "--label-type", "real")
    assert found["suggested_fields"]["columns"] == ["site"]


@pytest.mark.slow
def test_columns_are_suggested_for_flights_and_none_for_the_census(isocal, data_dir):
    def suggested(name):
        command = ["evaluate", data_dir / name, *AUTO, "--batches", 5, "--json"]
        return json.loads(isocal(*command).stdout)["suggested_fields"]

    assert suggested("flights.csv.gz")["columns"][0] == "hour"
    assert suggested("acs_employment.csv.gz") is None
