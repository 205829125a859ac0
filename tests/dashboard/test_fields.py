import pytest
from playwright.sync_api import expect

from tests.api.pipelines import late_clicks
from tests.dashboard.incidents import with_fields
from tests.dashboard.reading import as_number, card, open_model, press, rows
from tests.dashboard.traffic import HOSTILE

pytestmark = pytest.mark.slow


def test_fields_are_ranked_and_their_worst_values_paged_with_intervals(page, model):
    with_fields(model, [f"site-{number}" for number in range(20)])
    open_model(page, model, "")
    fields = card(page, "Fields")
    expect(fields.locator(".ranking .name").first).to_have_text("site")
    expect(fields).to_contain_text("1–8 of 20")
    worst = {row[0]: row[4].split() for row in rows(fields)[:2]}
    for site, truth in (("site-0", 3), ("site-1", 1 / 3)):
        assert as_number(worst[site][1]) < truth < as_number(worst[site][3])
    expect(fields.locator(".interval.sure")).to_have_count(2)

    shown = rows(fields)
    for place in ("9–16", "17–20"):
        press(fields, "Next")
        expect(fields).to_contain_text(f"{place} of 20")
        shown += rows(fields)
    expect(fields.get_by_role("button", name="Next")).to_be_disabled()
    values = model.ok("GET", "/fields?field=site")["fields"][0]["values"]
    assert [row[0] for row in shown] == [value["value"] for value in values]
    for row, value in zip(shown, values, strict=True):
        numbers = [as_number(word) for word in " ".join(row[1:]).split() if word != "to"]
        names = [f"observed_over_raw{end}" for end in ("", "_lower", "_upper")]
        expected = [value[n] for n in ("weight", "clicks", *names, "effect", "lower", "upper")]
        assert numbers == pytest.approx(expected, abs=0.006)

    fields.get_by_role("button", name="Segments").click()
    expect(fields.locator("tbody tr")).to_have_count(2)
    assert {row[0] for row in rows(fields)} == {"fr", "de"}


def test_names_and_values_stay_text_and_fit_a_narrow_screen(page, model):
    name, values = "<img src=x>&field=", [*HOSTILE, "W" * 512, "007"]
    with_fields(model, values, name)
    page.set_viewport_size({"width": 340, "height": 700})
    open_model(page, model, "")
    fields = card(page, "Fields")
    expect(fields.locator(".ranking .name").first).to_have_text(name)
    shown = fields.locator("td .name").all_text_contents()
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    assert page.locator("main img, main script").count() == 0
    press(fields, "Next")
    expect(fields).to_contain_text("9–9 of 9")
    assert sorted(shown + fields.locator("td .name").all_text_contents()) == sorted(values)


def test_a_model_with_no_fields_has_no_such_card_and_asks_for_none(page, ads, requested):
    open_model(page, ads)
    expect(card(page, "Segments")).to_be_visible()
    expect(card(page, "Fields")).to_be_hidden()
    assert not [url for url in requested if "/fields?" in url]


def test_delays_are_shown_where_values_differ_in_them(page, model):
    medians = {"c1": 60, "c2": 600, "c3": 60}
    for minute, batch in enumerate(late_clicks([4000] * 60, has_fields=True, medians=medians)):
        model.observe(**batch, wait=minute == 59)
    open_model(page, model, "")
    fields = card(page, "Fields")
    expect(fields).to_contain_text("Median delay")
    delay = model.ok("GET", "/fields?field=campaign")["fields"][0]["values"]
    (seconds,) = (value["delay"]["median_seconds"] for value in delay if value["value"] == "c2")
    (shown,) = (row[4] for row in rows(fields) if row[0] == "c2")
    assert shown.startswith(f"{seconds / 60:.2g} min")
