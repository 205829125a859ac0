"""Finding things on the dashboard as a reader would."""

from playwright.sync_api import expect


def open_model(page, model, verdict="Calibration"):
    page.goto(f"{model.http.base_url}/#model={model.name}")
    expect(page.locator(".lead")).to_contain_text(verdict)


def figures(page):
    """The model's present figures, by title: the value, and the note beside it."""
    return {
        figure.locator("dt").inner_text(): figure.locator("dd").all_inner_texts()
        for figure in page.locator(".vitals > div").all()
    }


def card(page, title):
    return page.get_by_role("region", name=title)


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def confirm(page, action):
    press(page.get_by_role("dialog"), action)
    expect(page.get_by_role("dialog")).to_be_hidden()


def rows(within):
    """The text of each cell of a table's body."""
    return [row.locator("td").all_inner_texts() for row in within.locator("tbody tr").all()]


def curve_table(page):
    """The numbers in the curve's table: score, prediction and observed."""
    curve = card(page, "Curve")
    curve.get_by_text("Show as a table").click()
    return [[as_number(text) for text in row[:3]] for row in rows(curve)]


def as_number(text):
    number = float(text.replace("−", "-").replace(",", "").rstrip("%×"))
    return number / 100 if text.endswith("%") else number


def wind_on(page, seconds):
    """Let time pass, and return once any request that this started has been seen."""
    page.clock.fast_forward(round(seconds * 1000))
    page.evaluate("fetch('healthz').then(() => null)")
