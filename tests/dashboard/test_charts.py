"""Charts that are easy to misread."""

from itertools import combinations

import pytest
from playwright.sync_api import expect

from tests.api.pipelines import START
from tests.dashboard.incidents import rare_clicks
from tests.dashboard.reading import as_number, card, open_model

pytestmark = pytest.mark.slow

# Keeps each label of a canvas, with its box.
NOTE_LABELS = """
const { fillText } = CanvasRenderingContext2D.prototype;
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
  const size = this.measureText(text);
  (this.canvas.labels ??= {})[[text, x, y]] = [
    text,
    [x - size.actualBoundingBoxLeft, x + size.actualBoundingBoxRight],
    [y - size.actualBoundingBoxAscent, y + size.actualBoundingBoxDescent],
  ];
  fillText.call(this, text, x, y);
};
"""


def send_hours(model, hours):
    """Send a log as one batch. Each hour is its impressions and clicks, at a score of 2%."""
    impressions, clicks = zip(*hours, strict=True)
    model.observe(
        scores=[0.02] * len(hours),
        impressions=impressions,
        clicks=clicks,
        timestamps=[START + 3600 * hour for hour in range(len(hours))],
    )


def readouts(page):
    """What the history says of each of its points."""
    history = card(page, "Quality over time")
    area = history.locator(".u-over")
    expect(area).to_be_visible()
    width, texts = area.bounding_box()["width"], []
    for step in range(12):
        area.hover(position={"x": width * (step + 0.5) / 12, "y": 50})
        page.evaluate("new Promise(requestAnimationFrame)")
        texts.append(history.locator("figcaption").inner_text())
    return [text.rpartition(": ")[2] for text in dict.fromkeys(texts)]


def test_a_dip_that_rests_on_eight_rows_is_merged_with_its_neighbour(page, model):
    send_hours(model, [(10_000, 200), (8, 3), (10_000, 100), (10_000, 200), (8, 0)])
    assert len(model.ok("GET", "/quality")["over_time"]) == 5
    open_model(page, model, "")
    raw = [as_number(text.split()[2]) for text in readouts(page)]
    assert raw == pytest.approx([1, 200.16 / 103, 200.16 / 200], abs=0.006)


def test_a_real_outage_is_not_merged_away(page, model):
    send_hours(model, [(10_000, 200), (10_000, 0), (10_000, 200)])
    open_model(page, model, "")
    assert readouts(page)[1] == "no clicks, on a weight of 10,000."
    expect(card(page, "Quality over time").locator(".legend")).to_contain_text("No clicks")


@pytest.mark.parametrize(("rate", "width"), [(1e-5, 1280), (1e-5, 360), (3e-6, 1000)])
def test_axis_labels_neither_collide_nor_are_cut_at_tiny_rates(page, model, rate, width):
    rare_clicks(model, rate)
    page.add_init_script(NOTE_LABELS)
    page.set_viewport_size({"width": width, "height": 900})
    open_model(page, model, "")
    expect(page.locator("canvas")).to_have_count(2)
    for canvas in page.locator("canvas").all():
        labels, size = canvas.evaluate("own => [Object.values(own.labels), own.width]")
        assert len(labels) >= 5
        assert all(left >= 0 and right <= size for _, (left, right), _ in labels)
        for one, other in combinations(labels, 2):
            gaps = [max(a[0] - b[1], b[0] - a[1]) for a, b in zip(one[1:], other[1:], strict=True)]
            assert gaps[0] >= 6 or gaps[1] >= 2, (one, other)
