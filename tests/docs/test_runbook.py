from datetime import UTC, datetime

import pandas as pd
from numpy.testing import assert_allclose

from isocal import Calibrator, Client
from tests.api.pipelines import impressions, inverted
from tests.docs.test_pages import blocks, run

SCORES = [0.005, 0.02, 0.08]


def test_the_commands_take_a_bad_hour_out_of_a_model(service, tmp_path, model_name):
    minutes = [impressions(minute, 3000) for minute in range(18)]
    corrected = pd.concat(map(pd.DataFrame, minutes[15:])).astype({"labels": int})
    corrected.to_csv(tmp_path / "corrected.csv", index=False)
    with Client(service.url) as client:
        for columns in minutes[:15]:
            client.observe(model_name, **columns)
        variables = f"GOOD_VERSION={client.checkpoint(model_name)}\n"
        variables += f"INCIDENT_START={datetime.now(UTC).isoformat()}\n"
        for columns in minutes[15:]:
            client.observe(model_name, **inverted(columns), wait=True)

        printed = [
            run(language, variables + code.replace(" ctr", f" {model_name}"), service, tmp_path)
            for language, code in blocks("runbook.md", "sh")
        ]
        assert "holding" in printed[0]
        assert "is released" in printed[3]
        assert "observations  54,000" in printed[4]
        calibrator = Calibrator()
        for columns in minutes:
            calibrator.partial_fit(**columns)
        assert_allclose(client.predict(model_name, SCORES), calibrator.predict(SCORES), rtol=0.02)
