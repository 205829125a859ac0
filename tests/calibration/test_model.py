"""What the engine relies on: grouping, warm starts, bounded state and checked records."""

import numpy as np
import pytest
from scipy.special import logit

from isocal.calibration.config import ModelConfig
from isocal.calibration.model import Model
from isocal.calibration.reports.quality import partition_report, quality_report
from isocal.calibration.warm_up import warm_up
from tests.calibration.support import METHODS, NOW, PROBES, Store, clicks, delta, size


@pytest.mark.parametrize(
    "fields",
    [
        *[{"method": method} for method in METHODS],
        {"half_life": 20.0},
        {"binning": "exact"},
        {"score_type": "real"},
        {"segment_order": [["b", "a"]]},
    ],
)
def test_curves_do_not_depend_on_how_deltas_are_grouped(random, fields):
    config = ModelConfig(**fields)
    deltas = []
    for batch in range(100):
        rows = int(random.choice([1, 30, 600]))
        scores, labels = clicks(random, rows, lambda x, batch=batch: x + batch / 100)
        segments = random.choice(["a", "b", "c"], rows) if batch % 7 else "rare"
        shown = np.full(rows, 1 if batch % 10 else 0)
        deltas.append(
            delta(
                config,
                scores,
                impressions=shown,
                clicks=labels,
                segments=segments,
                timestamps=NOW - 100 + batch,
            )
        )
    together, apart = Store(), Store()
    together.refit(config, deltas)
    for group in np.split(np.array(deltas), [1, 2, 3, 20, 21, 60, 98, 99]):
        apart.refit(config, list(group))
    for segment in (None, "a", "rare"):
        np.testing.assert_allclose(
            apart.curves.curve(segment)(PROBES), together.curves.curve(segment)(PROBES), atol=1e-9
        )
    raw = [quality_report(config, store.states)["raw"] for store in (together, apart)]
    for figure in ("uncertainty", "discrimination"):
        assert raw[0][figure] == pytest.approx(raw[1][figure], rel=1e-9)


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [("auto", "pdas-ir"), ("isotonic", "pdas-ir"), ("trend", "sf2"), ("smooth", "spav")],
)
def test_a_refit_starts_from_the_stored_partition_though_cells_are_new(random, method, algorithm):
    config, store = ModelConfig(method=method), Store()
    cold = store.refit(config, [delta(config, *clicks(random, 50_000))])
    before, new = store.states, delta(config, [1e-7, 1e-6, 1e-5], [0, 0, 0])
    warm = store.refit(config, [new])
    assert warm.cell_count == cold.cell_count + 3
    assert (cold.solver.warm_started, warm.solver.warm_started) == (False, True)
    assert warm.solver.algorithm == algorithm
    forgetful = {n: a for n, a in before[""].items() if not n.startswith("partition.")}
    unaided = Model(config, before | {"": forgetful}).learn(config, [new.to_record()])
    assert warm.solver.iterations < unaided.solver.iterations


def test_a_change_of_method_refits_the_stored_cells(random):
    store, batch = (
        Store(),
        delta(ModelConfig(), *clicks(random, 20_000), segments=random.choice(["a", "b"], 20_000)),
    )
    store.refit(ModelConfig(), [batch])
    for method in [*METHODS[::-1], "trend"]:
        config, fresh = ModelConfig(method=method), Store()
        store.refit(config)
        fresh.refit(config, [batch])
        np.testing.assert_allclose(
            store.curves.curve("a")(PROBES), fresh.curves.curve("a")(PROBES), atol=1e-9
        )


@pytest.mark.parametrize("score_type", ["probability", "real"])
def test_state_stays_small_as_history_grows(random, score_type):
    config, store, sizes = ModelConfig(score_type=score_type), Store(), []
    for batches in (30, 270):
        batch = [clicks(random, 5000) for _ in range(batches)]
        store.refit(
            config, [delta(config, s if score_type != "real" else logit(s), y) for s, y in batch]
        )
        sizes.append(size(store.states[""]))
    assert sizes[1] < min(1.3 * sizes[0], 120_000)


def test_real_scores_have_no_curve_until_they_have_weight():
    config = ModelConfig(score_type="real")
    assert Store().refit(config, [delta(config, [5.0], [1], weights=[0])]).curves == {"": None}


def test_damaged_records_are_refused_before_any_kernel_sees_them(random):
    config, store = ModelConfig(), Store()
    batch = delta(config, *clicks(random, 2000), segments="a")
    store.refit(config, [batch, batch])
    for name in (
        "cells.keys",
        "cells.sums",
        "raw.totals",
        "core.tally",
        "history.totals",
        "curve.y",
    ):
        for damaged in (store.states[""][name][:-1], store.states[""][name] * np.nan):
            with pytest.raises(ValueError, match=r"stored|reshape|curve"):
                Model(config, store.states | {"": store.states[""] | {name: damaged}}).learn(
                    config, []
                )
    for name, array in batch.to_record().items():
        with pytest.raises(ValueError):  # noqa: PT011
            Model(config, store.states).learn(config, [batch.to_record() | {name: array[:-1]}])


@pytest.mark.parametrize("method", METHODS)
def test_the_partition_covers_every_cell_in_order(random, method):
    config, store = ModelConfig(method=method), Store()
    assert partition_report(config, {})["blocks"] == []
    store.refit(config, [delta(config, *clicks(random, 20_000), segments="a")])
    for segment in (None, "a"):
        report = partition_report(config, store.states, segment)
        ends = [
            block[end] for block in report["blocks"] for end in ("lowest_score", "highest_score")
        ]
        assert ends == sorted(ends)
        assert sum(block["cells"] for block in report["blocks"]) == report["cells"]
        assert sum(block["weight"] for block in report["blocks"]) == 20_000


def test_warming_up_compiles_the_kernels_of_auto():
    from isocal.calibration.terms import path

    warm_up()
    assert len(path.solve.signatures) == 1
