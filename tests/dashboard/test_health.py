"""The headline and the list say what is true now."""

import re
from datetime import datetime

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.api import pipelines
from tests.dashboard.incidents import HEALTHY, bots_in_france, click_late, play
from tests.dashboard.reading import as_number, card, figures, open_model, rows, wind_on
from tests.servers import eventually

pytestmark = pytest.mark.slow

FAULTS = [pipelines.no_clicks, pipelines.only_clicks, pipelines.bots, pipelines.inverted]


def expect_no_praise(page):
    expect(card(page, "All time")).to_be_visible()
    assert "is helping" not in page.locator("main").inner_text()
    assert page.locator(".heading .good, .verdict.good").count() == 0


def listed(page, model):
    page.goto(str(model.http.base_url))
    page.get_by_role("searchbox").fill(model.name)
    expect(page.locator("tbody a").first).to_have_text(model.name)
    return page.locator("tbody tr").first


def test_a_hold_takes_over_the_headline_and_the_list_until_it_ends(page, model):
    play(model, HEALTHY)
    open_model(page, model, "Calibration is helping")
    play(model, range(15, 18), pipelines.inverted)
    status = model.status()
    health, recent = status["health"], status["recent"]
    expect(page.locator(".vitals")).to_contain_text("12,000")
    since = datetime.fromisoformat(health["since"]).astimezone()
    expect(page.locator(".lead")).to_have_text(
        f"Data are being held, since {since:%b %-d, %Y, %H:%M:%S}."
    )
    expect(page.locator(".verdict")).to_contain_text(health["reason"])
    expect_no_praise(page)
    now = figures(page)
    assert now["Observations held"] == ["12,000", f"with {health['held_clicks']:,.0f} clicks"]
    shown = [*now["Recent predicted ÷ observed"], now["Curve moved"][0]]
    expected = [recent["calibrated"], recent["raw"], status["curve_moved"]]
    assert [as_number(text.split()[-1]) for text in shown] == pytest.approx(expected, rel=0.03)

    row = listed(page, model)
    expect(row.locator(".badge")).to_have_text(["Holding"])
    for text in (health["reason"], "12,000", shown[0], shown[1]):
        expect(row).to_contain_text(text)
    play(model, range(18, 40))
    eventually(lambda: wind_on(page, 16) or row.locator(".badge").first.inner_text() == "Serving")
    expect(row.locator(".badge")).to_have_text(["Serving", "1 warning"])  # Of the data left aside.
    open_model(page, model, "Calibration is helping")


@pytest.mark.parametrize("fault", FAULTS)
def test_with_no_guard_an_incident_gets_no_praise(page, model, fault):
    model.configure(guard=False)
    play(model, HEALTHY)
    play(model, range(15, 25), fault)
    open_model(page, model, "")
    expect_no_praise(page)
    expect(page.locator(".lead")).to_contain_text(re.compile("off target|has moved far"))
    assert figures(page)["Observations held"] == ["0", "the guard is off"]
    expect(listed(page, model).locator(".badge").first).to_have_text(
        re.compile("Off target|Curve moved")
    )


def test_a_model_that_has_long_agreed_with_inverted_labels_gets_no_praise(page, model):
    model.configure(guard=False)
    play(model, HEALTHY)
    for first in range(15, 120, 35):
        play(model, range(first, first + 35), pipelines.inverted)
    status = model.status()
    assert [status["recent"]["calibrated"], status["curve_moved"]] == pytest.approx([1, 1], 0.1)
    open_model(page, model, "The data have changed sharply")
    expect_no_praise(page)
    expect(listed(page, model).locator(".badge")).to_have_text(["Data changed"])


def test_a_model_that_has_long_had_no_clicks_gets_no_praise(page, model):
    model.configure(guard=False)
    play(model, HEALTHY)
    for first in range(15, 120, 35):
        play(model, range(first, first + 35), pipelines.no_clicks)
    open_model(page, model, "")
    expect_no_praise(page)
    assert page.locator(".verdict.bad, .verdict.warn").count() == 1


def test_raw_scores_that_were_always_far_off_are_no_trouble(page, model):
    play(model, HEALTHY, lambda columns: columns | {"scores": columns["scores"] / 20})
    open_model(page, model, "Calibration is helping")


def test_a_ratio_that_rests_on_a_few_clicks_is_not_called_off_target(page, model):
    for clicks in (2, 1, 0):
        model.observe(scores=[0.002], impressions=[1000], clicks=[clicks], timestamps=0)
    assert model.status()["recent"]["calibrated"] > 1.5
    expect(listed(page, model)).not_to_contain_text("Off target")


def test_only_the_segment_that_is_held_is_marked(page, model):
    play(model, HEALTHY, has_fields=True)
    play(model, range(15, 18), bots_in_france, has_fields=True)
    open_model(page, model, "Data are being held")
    expect(page.locator(".verdict")).to_contain_text("The data of 'fr' are held")
    expect_no_praise(page)
    names = sorted(row[0].split() for row in rows(card(page, "Segments")))
    assert names == [["de"], ["fr", "Held"]]


def test_a_stalled_feed_is_shown_with_the_delay_and_the_clicks_to_come(page, model):
    click_late(model, 60, stalled_from=45)
    open_model(page, model, "Waiting for clicks, since")
    expect_no_praise(page)
    delay, now = model.status()["delay"], figures(page)
    median, note = now["Median click delay"]
    assert as_number(median.removesuffix(" min")) == pytest.approx(5, rel=0.25)
    assert f"90% within {delay['p90_seconds'] / 60:.2g} min" in note
    assert now["Clicks still to come"][0] == f"{delay['pending_share']:.0%}"
    expect(listed(page, model)).to_contain_text("Waiting for clicks")


def test_a_pin_and_warnings_are_shown_on_the_page_and_in_the_list(page, model):
    play(model, HEALTHY)
    segments = ["<b>FR</b>", "<b>fr</b>"]
    model.observe(scores=[0.02] * 2, labels=[0, 0], segments=segments, timestamps=pipelines.START)
    model.ok("PUT", "/pin", json={"version": 1})
    open_model(page, model, "Version 1 is pinned.")
    expect_no_praise(page)
    expect(page.locator("main .notice")).to_contain_text(model.status()["warnings"])
    expect(listed(page, model).locator(".badge")).to_have_text(["Pinned to 1", "1 warning"])


@pytest.mark.parametrize(("mean", "lead"), [(0, "Calibration"), (50, "off target")])
def test_real_labels_are_judged_by_a_ratio_only_if_their_sum_means_something(
    page, model, mean, lead
):
    rng = np.random.default_rng(0)
    model.configure(score_type="real", label_type="real")
    for batch, scale in enumerate([1, 1, 1, 3]):
        scores = rng.normal(0, 1, 2000)
        labels = scale * mean + 5 * scores + rng.normal(0, 1, scores.size)
        model.observe(scores=scores.tolist(), labels=labels.tolist(), timestamps=60 * batch)
    open_model(page, model, lead)
