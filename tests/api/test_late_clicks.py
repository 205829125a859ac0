import numpy as np
import pytest
from numpy.testing import assert_allclose

from isocal import Calibrator
from tests.api.pipelines import impressions, late_clicks, true_rates


@pytest.mark.slow
def test_predictions_stay_right_through_a_surge_and_equal_the_calibrators(model):
    scores = impressions(0, 500)["scores"]
    calibrator, ratios = Calibrator(), []
    for minute, batch in enumerate(late_clicks([5000] * 60 + [20_000] * 15 + [5000] * 15)):
        model.observe(**batch, wait=minute >= 50)
        calibrator.partial_fit(**batch)
        if minute >= 50:
            ratios.append(np.sum(model.predict(scores)) / true_rates(scores).sum())

    assert 0.9 < min(ratios) <= max(ratios) < 1.1
    assert_allclose(model.predict(scores), calibrator.predict(scores), rtol=1e-9)
    status = model.status()
    assert (status["health"]["state"], status["health"]["held"]) == ("ok", 0)
    assert status["delay"] == pytest.approx(calibrator.status()["delay"])
    assert status["delay"]["median_seconds"] == pytest.approx(300, rel=0.25)
    metric = f'isocal_model_delay_seconds{{model="{model.name}",percentile="50"}}'
    assert f"{metric} {status['delay']['median_seconds']}" in model.http.get("/metrics").text
