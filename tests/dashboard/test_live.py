import subprocess

import pytest
from playwright.sync_api import expect

from isocal.store.keys import model_key
from tests.api.model import Model, clicks
from tests.dashboard.reading import card, open_model, press, wind_on
from tests.dashboard.traffic import ad_batch
from tests.servers import RedisServer, Service, eventually


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("store")) as running:
        yield running


@pytest.fixture(scope="module")
def own_service(tmp_path_factory, store):
    with Service(tmp_path_factory.mktemp("own"), redis_url=store.url) as running:
        yield running


@pytest.fixture
def empty(own_service, store):
    """A service with no models."""
    store.client.flushall()
    return own_service


def calls(requested):
    return [url.partition("/v1/models")[2] for url in requested if "/v1/" in url]


def test_an_empty_service_shows_a_command_that_works_and_then_the_model(page, empty):
    page.goto(empty.url)
    expect(page.get_by_role("heading", name="No models yet")).to_be_visible()
    command = card(page, "Send a few counts").locator("pre").inner_text()
    subprocess.run(["sh", "-c", command], check=True, capture_output=True)
    page.get_by_role("link", name="ctr").click()
    expect(page.locator("main")).to_contain_text("13,900 observations")


def test_many_models_are_paged_and_searched_without_reading_them_all(page, empty, requested):
    for number in range(600):
        Model(empty, f"Site-{number:03}").configure()
    page.goto(empty.url)
    page.clock.pause_at(page.evaluate("Date.now() / 1000") + 5)  # A search is read again in time.
    names = page.locator("tbody a")
    press(page, "Next")
    expect(names).to_have_text([f"Site-{number:03}" for number in range(25, 50)])
    press(page, "Previous")
    expect(names.first).to_have_text("Site-000")

    page.get_by_role("searchbox").fill("site-1")
    expect(names.first).to_have_text("Site-100")
    press(page, "Next")
    expect(names.first).to_have_text("Site-125")
    assert sum("limit=250" in call for call in calls(requested)) == 1
    page.get_by_role("searchbox").fill("99")
    expect(names).to_have_text([f"Site-{hundred}99" for hundred in range(6)])
    assert sum("limit=250" in call for call in calls(requested)) == 3


def test_an_idle_model_costs_only_its_status(page, ads, requested):
    open_model(page, ads)
    requested.clear()
    eventually(lambda: wind_on(page, 10) or len(calls(requested)) >= 3)
    assert set(calls(requested)) == {f"/{ads.name}"}


def test_new_data_appear_and_leave_the_readers_place_alone(page, model):
    model.observe(**ad_batch(0))
    open_model(page, model, "too early")
    press(card(page, "Quality over time"), "Log loss")
    search = card(page, "Segments").get_by_role("searchbox")
    search.fill("jp")
    scrolled = page.evaluate("scrollY")
    model.observe(**ad_batch(1, 20_000))
    expect(page.locator(".lead")).to_contain_text("Calibration is helping")
    expect(card(page, "Curve")).to_contain_text("version 2")
    expect(search).to_be_focused()
    expect(card(page, "Segments").get_by_role("link")).to_have_text(["jp"])
    expect(card(page, "Quality over time").get_by_role("button", pressed=True)).to_have_text(
        "Log loss"
    )
    assert scrolled > 0
    assert page.evaluate("scrollY") >= scrolled


@pytest.mark.parametrize(
    ("hold", "let_go"),
    [
        (lambda page: press(page, "Live"), lambda page: press(page, "Paused")),
        (lambda page: page.locator(".lead").select_text(), lambda page: page.click(".sizes")),
        (lambda page: page.locator("tbody").last.hover(), lambda page: page.hover("h1")),
    ],
    ids=["paused", "selecting", "pointing"],
)
def test_nothing_moves_while_the_reader_is_busy(page, ads, requested, hold, let_go):
    open_model(page, ads)
    page.clock.pause_at(page.evaluate("Date.now() / 1000") + 5)
    wind_on(page, 0)
    hold(page)
    requested.clear()
    wind_on(page, 3)
    assert calls(requested) == []
    let_go(page)
    eventually(lambda: wind_on(page, 0.5) or calls(requested))


def test_a_lost_store_is_reported_over_the_last_figures_until_it_is_back(page, empty, store):
    model = Model(empty, "outage")
    model.observe(**clicks(100))
    open_model(page, model, "too early")
    store.kill()
    try:
        expect(page.get_by_role("alert")).to_contain_text("The store is unavailable")
        expect(card(page, "Curve")).to_contain_text("version 1")
    finally:
        store.start()
    eventually(lambda: wind_on(page, 20) or not page.locator("#trouble").inner_text())


def test_a_models_error_is_shown_and_spares_the_others(page, empty, store):
    for name in ("failing", "newer", "sound"):
        Model(empty, name).observe(**clicks(100))
    store.client.hset(model_key("failing", "meta"), "error", "<b>out of time</b>")
    store.client.hset(model_key("newer", "meta"), "format", "4")
    page.goto(empty.url)
    expect(page.locator(".badge")).to_have_text(["Error", "Error", "Serving"])
    open_model(page, Model(empty, "failing"), "reports an error")
    expect(page.locator(".verdict")).to_contain_text("<b>out of time</b>")
    page.goto(f"{empty.url}/#model=newer")
    expect(page.locator(".verdict")).to_contain_text("upgrade isocal")
