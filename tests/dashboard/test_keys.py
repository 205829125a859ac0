from playwright.sync_api import expect

from tests.api.model import Model
from tests.dashboard.reading import card, confirm, press


def enter(page, key):
    page.get_by_label("API key").fill(key)
    press(page, "Continue")


def test_a_key_is_asked_for_and_kept_only_in_the_tab(page, locked, requested):
    page.goto(f"{locked.url}/#model=ctr")
    enter(page, "wrong ключ")
    expect(page.get_by_text("That key was not accepted.")).to_be_visible()
    enter(page, " owner-0d5e ")
    expect(page.locator(".lead")).to_contain_text("Calibration")
    page.reload()
    expect(page.locator(".lead")).to_contain_text("Calibration")

    assert "owner" not in " ".join([*requested, page.url, page.content()])
    assert page.context.storage_state() == {"cookies": [], "origins": []}
    press(page, "Forget key")
    expect(page.get_by_label("API key")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0


def test_a_predict_key_sees_everything_and_a_change_asks_for_an_admin_key(page, locked):
    model, dialog = Model(locked, "ctr"), page.get_by_role("dialog")
    page.goto(f"{locked.url}/#model=ctr")
    enter(page, "bidder-7f3a")
    expect(card(page, "Curve")).to_contain_text("version 2")
    press(page, "Rewind to version 1")
    expect(dialog.get_by_label("Admin key")).to_be_hidden()
    press(dialog, "Rewind")
    expect(dialog).to_contain_text("needs a key with the admin scope")
    press(dialog, "Cancel")
    assert model.status()["version"] == 2

    press(page, "Make checkpoint")
    dialog.get_by_label("Admin key").fill("wrong")
    press(dialog, "Make checkpoint")
    expect(dialog).to_contain_text("That key was not accepted.")
    dialog.get_by_label("Admin key").fill("owner-0d5e")
    confirm(page, "Make checkpoint")
    assert model.ok("GET", "/versions")["versions"][0]["restorable"]
    assert page.evaluate("Object.values(sessionStorage)") == ["bidder-7f3a"]


def test_an_observe_key_sees_the_status_and_is_told_what_it_lacks(page, locked):
    page.goto(locked.url)
    enter(page, "logger-91cc")
    page.get_by_role("link", name="ctr").click()
    expect(page.locator(".verdict")).to_contain_text("needs the predict scope")
    expect(card(page, "Now")).to_contain_text("Recent predicted")
    expect(card(page, "Solver")).to_contain_text("Iterations")
    expect(card(page, "Curve")).to_be_hidden()
