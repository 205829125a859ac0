"""Accepting held data, checkpoints, rewinds and deleting a segment."""

import pytest
from playwright.sync_api import expect

from tests.api import pipelines
from tests.dashboard.incidents import HEALTHY, play
from tests.dashboard.reading import card, confirm, open_model, press, rows
from tests.dashboard.traffic import ad_batch

pytestmark = pytest.mark.slow

SCORES = [0.005, 0.02, 0.1]


@pytest.fixture
def holding(page, model):
    play(model, HEALTHY)
    play(model, range(15, 18), pipelines.bots)
    open_model(page, model, "Data are being held")
    return model


@pytest.fixture
def young(page, model):
    """A model at version 2. Its first version is a checkpoint, as every model's is."""
    for index in range(2):
        model.observe(**ad_batch(index))
    open_model(page, model, "")
    return model


def test_held_data_are_accepted_only_when_confirmed_and_that_can_be_undone(page, holding):
    before = holding.predict(SCORES)
    press(page, "Accept held data")
    confirm(page, "Cancel")
    assert holding.status()["health"]["held"] == 12_000

    press(page, "Accept held data")
    confirm(page, "Accept")
    assert holding.status()["health"]["held"] == 0
    assert holding.predict(SCORES)[1] > 2 * before[1]
    expect(page.locator(".lead")).not_to_contain_text("held")

    press(page.get_by_role("status"), "Undo")
    confirm(page, "Rewind")
    expect(page.locator(".lead")).to_contain_text("Data are being held")
    assert holding.predict(SCORES) == before


def test_a_hold_that_ended_behind_the_dialog_is_not_accepted_unseen(page, holding):
    press(page, "Accept held data")
    play(holding, range(18, 40))
    press(page.get_by_role("dialog"), "Accept")
    expect(page.get_by_role("dialog")).to_contain_text("The hold has ended or changed")
    confirm(page, "Cancel")
    assert holding.status()["health"]["held"] >= 12_000

    press(card(page, "Now"), "Accept held data")
    expect(page.get_by_role("dialog")).to_contain_text("what earlier holds left aside")
    confirm(page, "Accept")
    assert holding.status()["health"]["held"] == 0


def test_a_checkpoint_is_made_rewound_to_and_the_rewind_undone(page, young):
    versions = card(page, "Versions")
    press(page, "Make checkpoint")
    confirm(page, "Make checkpoint")
    expect(versions.locator("tbody tr").first).to_contain_text("Checkpoint")
    good = young.predict(SCORES)
    for index in (2, 3):
        young.observe(**ad_batch(index))
    later = young.predict(SCORES)
    young.ok("PUT", "/pin", json={"version": 3})
    expect(page.locator(".verdict")).to_contain_text("Version 3 is pinned.")
    expect(versions).to_contain_text("Pinned")
    expect(versions.get_by_role("button", name="Rewind to")).to_have_count(2)
    press(versions, "Checkpoints")
    expect(versions.locator("tbody tr")).to_have_count(2)
    assert [row[0].split()[0] for row in rows(versions)] == ["2", "1"]

    press(page, "Rewind to version 2")
    expect(page.get_by_role("dialog")).to_contain_text("about 8,000 observations")
    expect(page.get_by_role("dialog")).to_contain_text("The pin on version 3 is released.")
    confirm(page, "Rewind")
    expect(page.get_by_role("status")).to_contain_text("It is served as version 5.")
    expect(card(page, "Curve")).to_contain_text("version 5")
    assert young.predict(SCORES) == good != later

    press(page, "Undo")
    confirm(page, "Rewind")
    assert young.predict(SCORES) == later
    press(page, "Dismiss")
    expect(page.get_by_role("status")).to_be_empty()


def test_a_rewind_whose_answer_was_lost_acts_once_when_tried_again(page, young):
    def lose_answer(route):
        route.fetch()
        route.abort()

    page.route("**/rewind", lose_answer, times=1)
    press(page, "Rewind to version 1")
    press(page.get_by_role("dialog"), "Rewind")
    expect(page.get_by_role("dialog")).to_contain_text("This may not have taken effect.")
    confirm(page, "Rewind")
    assert young.status()["version"] == 3


def test_a_refusal_is_quoted_and_the_dialog_stays(page, young):
    press(page, "Rewind to version 1")
    young.ok("DELETE")
    press(page.get_by_role("dialog"), "Rewind")
    detail = young.request("GET").json()["detail"]
    expect(page.get_by_role("dialog")).to_contain_text(detail, ignore_case=True)


def test_a_segment_is_deleted_from_its_page(page, young):
    page.get_by_role("link", name="br", exact=True).click()
    press(page, "Delete segment")
    confirm(page, "Delete")
    expect(card(page, "Segments").get_by_role("link")).to_have_count(5)
    assert young.predict(SCORES, segments="br") == young.predict(SCORES, segments="unseen")
    expect(page.get_by_role("button", name="Delete segment")).to_be_hidden()


def test_a_segments_page_accepts_only_that_segments_hold(page, model):
    for batch in pipelines.two_holds():
        model.observe(**batch)
    open_model(page, model, "Data are being held")
    expect(card(page, "Fields").get_by_role("row", name="small")).to_contain_text("Held")
    card(page, "Segments").get_by_role("link", name="fr").click()
    expect(page.get_by_role("link", name="See the whole model")).to_be_visible()
    expect(page.get_by_role("button", name="Accept held data")).to_have_count(0)

    card(page, "Segments").get_by_role("link", name="it").click()
    press(page, "Accept held data")
    expect(page.get_by_role("dialog")).to_contain_text("of the segment “it”")
    confirm(page, "Accept")
    health = model.status()["health"]
    assert (health["segments"], health["values"]) == ([], [{"field": "campaign", "value": "small"}])
