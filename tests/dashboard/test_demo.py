import json
import subprocess

import pytest
from playwright.sync_api import expect

from tests.api.model import Model
from tests.dashboard.reading import card, open_model
from tests.servers import ISOCAL, clean_environment


@pytest.mark.slow
def test_the_demo_can_leave_its_incident_on_the_dashboard(page, service):
    command = [*ISOCAL, "demo", "--url", service.url, "--hours", "42", "--json"]
    done = subprocess.run(command, check=True, capture_output=True, env=clean_environment())
    found = json.loads(done.stdout)
    assert [hour["health"]["state"] for hour in found["hours"]] == ["ok"] * 39 + ["holding"] * 3
    for hour in found["hours"][39:]:
        assert hour["reported_clicks"] == 0
        assert hour["isocal_clicks"] == pytest.approx(hour["clicks"], rel=0.25)

    model = Model(service, found["model"])
    open_model(page, model, "Data are being held")
    expect(card(page, "Now")).to_contain_text("30,000")
    expect(card(page, "Fields")).to_contain_text("campaign-")
    model.ok("DELETE")
