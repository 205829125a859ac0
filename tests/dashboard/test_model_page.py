import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.special import expit, logit

from tests.dashboard.reading import as_number, card, curve_table, open_model, press, rows
from tests.dashboard.traffic import HOSTILE, ad_batch
from tests.servers import eventually

PAINTED = """(canvas, variable) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const hex = getComputedStyle(canvas).getPropertyValue(variable);
  const rgb = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  return data.filter((_, i) => i % 4 === 0 && rgb.every((v, c) => data[i + c] === v)).length;
}"""


def is_drawn(page, title, colour):
    return card(page, title).locator("canvas").evaluate(PAINTED, colour) > 100


def test_the_page_leads_with_the_gain_and_shows_the_reports_figures(page, ads):
    open_model(page, ads, "Calibration is helping")
    quality = ads.ok("GET", "/quality")
    raw, calibrated = quality["raw"], quality["calibrated"]
    gain = 100 * (1 - calibrated["log_loss"] / raw["log_loss"])
    expect(page.locator(".lead")).to_contain_text(f"log loss is {gain:.2g}% lower")
    fields = ["predicted_over_observed", "log_loss", "brier", "calibration_error"]
    for selector, figures in [(".value", calibrated), (".raw", raw)]:
        shown = map(as_number, page.locator(f".figures {selector}").all_inner_texts())
        assert list(shown) == pytest.approx([figures[field] for field in fields], rel=0.01)
    expect(card(page, "Solver")).to_contain_text(ads.status()["solver"]["algorithm"])


def test_both_charts_are_drawn_and_read_out_what_is_under_the_pointer(page, ads):
    open_model(page, ads)
    for title in ("Curve", "Quality over time"):
        assert is_drawn(page, title, "--calibrated")
        assert is_drawn(page, title, "--raw")
    card(page, "Curve").locator(".u-over").hover()
    words = card(page, "Curve").locator("figcaption").inner_text().split()
    score, prediction = as_number(words[1]), as_number(words[3].removesuffix("."))
    assert [prediction] == pytest.approx(ads.predict([score]), rel=0.02)

    history = card(page, "Quality over time")
    press(history, "Log loss")
    history.locator(".u-over").hover(position={"x": 5, "y": 50})
    first = ads.ok("GET", "/quality")["over_time"][0]["raw"]["log_loss"]
    expect(history.locator("figcaption")).to_contain_text(f"{first:#.4g} raw")


@pytest.mark.parametrize(
    ("config", "to_score", "from_axis"),
    [
        ({"method": "isotonic", "binning": "exact"}, expit, None),
        ({"score_type": "logit"}, np.asarray, logit),
        ({"score_type": "real", "increasing": False}, lambda z: -40 * z, None),
        ({"score_type": "real", "label_type": "real"}, np.asarray, None),
    ],
)
def test_the_curve_shown_is_the_one_served_for_any_types(page, model, config, to_score, from_axis):
    rng = np.random.default_rng(0)
    model.configure(**config)
    for z in rng.normal(0, 2, (3, 3000)):
        labels = rng.random(z.size) < expit(z / 3)
        if config.get("label_type") == "real":
            labels = rng.normal(500 + 90 * z, 50)
        model.observe(scores=to_score(z).tolist(), labels=labels.tolist())
    open_model(page, model, "Calibration is helping")

    points = model.ok("GET", "/quality")["raw"]["reliability"]
    scores, observed = (np.array([p[field] for p in points]) for field in ("predicted", "observed"))
    predictions = model.predict((from_axis(scores) if from_axis else scores).tolist())
    np.testing.assert_allclose(curve_table(page), np.c_[scores, predictions, observed], rtol=0.006)
    assert is_drawn(page, "Curve", "--calibrated")


@pytest.mark.parametrize(
    ("first_clicks", "verdict"),
    [([103, 305], "makes no clear difference yet"), ([20, 400], "Calibration is not helping")],
)
def test_a_curve_that_spoils_honest_scores_gets_no_praise(page, model, first_clicks, verdict):
    model.configure(method="isotonic")
    for clicks in (first_clicks, [100, 300]):
        model.observe(scores=[0.1, 0.3], impressions=[1000, 1000], clicks=clicks)
    open_model(page, model, verdict)
    expect(page.locator(".lead")).to_contain_text("higher than with the raw scores")


def test_odd_data_are_drawn_too(page, model):
    model.configure(method="isotonic")
    for timestamp in (0, 1e14, -1e14, 1.7e9):
        model.observe(scores=[0, 1], labels=[0, 0], timestamps=timestamp)
    open_model(page, model, "too early")
    assert is_drawn(page, "Curve", "--calibrated")
    card(page, "Quality over time").locator(".u-over").hover()
    assert "NaN" not in page.locator("main").inner_text()


@pytest.mark.parametrize(
    ("score_type", "words"), [("logit", "own probability"), ("real", "cannot")]
)
def test_a_model_with_no_data_says_what_it_predicts(page, model, score_type, words):
    model.configure(score_type=score_type)
    open_model(page, model, "waiting for its first observations")
    expect(page.locator(".verdict")).to_contain_text(words)
    expect(card(page, "Send a log")).to_contain_text(f"isocal ingest {model.name}")


def test_a_segment_has_its_own_curve_and_the_back_button_leaves_it(page, ads):
    open_model(page, ads)
    assert [row[0] for row in rows(card(page, "Segments"))] == ["us", "de", "jp", "fr", "br", "in"]
    page.get_by_role("link", name="br", exact=True).click()
    expect(card(page, "Curve")).to_contain_text("All traffic")
    scores, predictions, _ = np.transpose(curve_table(page))
    assert predictions == pytest.approx(ads.predict(scores, segments="br"), rel=0.02)
    assert predictions != pytest.approx(ads.predict(scores), rel=0.02)
    page.go_back()
    expect(page.locator("h1")).to_have_text(ads.name)


def test_a_thousand_segments_are_paged_sorted_and_searched(page, model):
    model.observe(**ad_batch(0) | {"segments": [f"site-{row % 1000}" for row in range(4000)]})
    open_model(page, model, "too early")
    segments = card(page, "Segments")
    press(segments, "Segment")
    press(segments, "Next")
    expect(segments).to_contain_text("9–16 of 1,000")
    assert rows(segments)[0][0] == "site-8"
    segments.get_by_role("searchbox").fill("E-777")
    expect(segments.get_by_role("link")).to_have_text(["site-777"])


def test_names_that_look_like_markup_stay_text_and_fit_a_narrow_screen(page, model):
    model.observe(scores=[0.1] * len(HOSTILE), labels=[0] * len(HOSTILE), segments=HOSTILE)
    page.set_viewport_size({"width": 340, "height": 700})
    open_model(page, model, "too early")
    links = card(page, "Segments").get_by_role("link")
    assert sorted(links.all_text_contents()) == sorted(HOSTILE)
    for name in HOSTILE:
        links.nth(links.all_text_contents().index(name)).click()
        expect(page.locator("h1")).to_have_text(f"{model.name} / {name}")
        assert page.locator("main img, main script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 340

    page.goto(f"{model.http.base_url}/#model=<b>bold</b>")
    expect(page.locator("h1")).to_have_text("<b>bold</b>")
    expect(page.locator(".lead")).to_have_text("There is no such model.")


def test_a_version_is_compared_pinned_and_released(page, model):
    for index in range(2):
        model.observe(**ad_batch(index))
    open_model(page, model)
    press(page, "Compare version 1")
    expect(card(page, "Curve").locator(".legend")).to_contain_text("Version 1")
    press(page, "Stop comparing")
    expect(card(page, "Curve").locator(".legend")).not_to_contain_text("Version 1")

    dialog = page.get_by_role("dialog")
    press(page, "Pin version 1")
    press(dialog, "Cancel")
    assert model.status()["pinned_version"] is None
    press(page, "Pin version 1")
    press(dialog, "Pin")
    expect(page.get_by_text("Version 1 is pinned.")).to_be_visible()
    expect(card(page, "Curve")).to_contain_text("version 1")
    assert model.status()["pinned_version"] == 1

    press(page, "Release version 1")
    press(dialog, "Release")
    expect(card(page, "Curve")).to_contain_text("version 2")
    assert model.status()["pinned_version"] is None


def test_charts_follow_the_colour_scheme_and_the_windows_width(page, ads):
    open_model(page, ads)
    canvas = card(page, "Curve").locator("canvas")
    light = canvas.evaluate("canvas => canvas.toDataURL()")
    page.emulate_media(color_scheme="dark")
    eventually(lambda: canvas.evaluate("canvas => canvas.toDataURL()") != light)
    assert is_drawn(page, "Curve", "--calibrated")
    page.set_viewport_size({"width": 360, "height": 700})
    eventually(
        lambda: canvas.evaluate("canvas => 0 < canvas.clientWidth && canvas.clientWidth < 360")
    )
