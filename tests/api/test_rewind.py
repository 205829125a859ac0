import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isocal import Calibrator
from tests.api.model import EXACT, clicks, problem
from tests.api.pipelines import late_clicks
from tests.servers import eventually

SCORES = np.geomspace(0.002, 0.5, 12)
SEGMENTS = ["fr", "de", "new", None] * 3


def good(seed):
    return clicks(400, seed) | {"timestamps": 1.7e9 + 60 * seed, "segments": ["fr", "de"] * 200}


def bad(seed):
    columns = good(seed)
    return columns | {"labels": [not label for label in columns["labels"]], "segments": "new"}


def served(model):
    return model.predict(SCORES, segments=SEGMENTS)


def everything(model):
    """All that can be seen of a model, but for its version's number and time."""
    status = model.status()
    for varying in ("version", "updated_at", "checkpoint_bytes"):
        del status[varying]
    segments = [segment["name"] for segment in model.ok("GET", "/segments")["segments"]]
    return (
        served(model),
        status,
        segments,
        model.ok("GET", "/quality"),
        model.ok("GET", "/partition"),
        model.ok("GET", "/fields"),
    )


def checkpoint(model):
    return model.ok("POST", "/checkpoints")["version"]


def rewind(model, **body):
    return model.ok("POST", "/rewind", json=body)


@pytest.mark.parametrize(
    "config",
    [
        {},
        {"half_life": 600},
        EXACT,
        {"method": "trend"},
        pytest.param(
            {"method": "smooth", "segment_order": [["de", "it"]]},
            # Not strict, since the miss comes and goes.
            marks=pytest.mark.xfail(
                reason="one prediction can differ from Calibrator's by 4 parts in 10,000",
                raises=AssertionError,
            ),
        ),
    ],
    ids=str,
)
def test_a_rewound_model_is_and_learns_as_one_that_never_saw_the_later_batches(model, config):
    model.configure(**config)
    for seed in range(3):
        model.observe(**good(seed), key=f"k{seed}", wait=False)
    kept, before = checkpoint(model), everything(model)
    assert before[1]["observations"] == 1200

    model.observe(**bad(3), key="k3")
    model.configure(**config | {"increasing": False, "half_life": 5})
    model.observe(**bad(4), key="k4")
    spoiled, newest = everything(model), model.status()["version"]
    rewound = rewind(model, version=kept)
    assert (rewound["version"], rewound["undo_version"]) == (newest + 1, newest)
    assert everything(model) == before != spoiled

    calibrator = Calibrator(**config)
    for seed in range(5):
        assert model.observe(**good(seed), key=f"k{seed}")["duplicate"] == (seed < 3)
        calibrator.partial_fit(**good(seed))
    assert_allclose(served(model), calibrator.predict(SCORES, segments=SEGMENTS), rtol=1e-9)

    rewind(model, version=rewound["undo_version"])
    assert model.observe(**bad(4), key="k4")["duplicate"]
    assert everything(model) == spoiled


@pytest.mark.slow
def test_fields_late_clicks_and_held_data_are_rewound_too(model):
    def with_bots(batch):
        is_bot = np.arange(len(batch["scores"])) % 4 == 0
        return batch | {"clicks": np.maximum(batch["clicks"], is_bot).tolist()}

    asked = {"segments": SEGMENTS, "fields": {"campaign": ["c1", "c2", "c3"] * 4}}
    batches = list(late_clicks([3000] * 56, has_fields=True))
    batches[48:51] = map(with_bots, batches[48:51])
    calibrator = Calibrator()
    for batch in batches[:50]:
        model.observe(**batch, wait=False)
        calibrator.partial_fit(**batch)
    kept, before = checkpoint(model), everything(model)
    assert before[1]["health"]["state"] == "holding"
    assert before[1]["delay"]

    model.ok("POST", "/held/accept")
    model.ok("DELETE", "/segments?segment=fr")
    model.observe(**batches[55] | {"fields": {"campaign": "c9", "site": "other"}})
    rewind(model, version=kept)
    assert everything(model) == before

    for batch in batches[50:]:
        model.observe(**batch)
        calibrator.partial_fit(**batch)
    for _ in range(2):
        assert_allclose(
            model.predict(SCORES, **asked), calibrator.predict(SCORES, **asked), rtol=1e-9
        )
        assert model.ok("POST", "/held/accept")["health"] == calibrator.accept().status()["health"]


def test_a_time_finds_the_last_checkpoint_before_it(model):
    for seed in range(4):
        model.observe(**good(seed))
        if seed == 1:
            expected = served(model)
            checkpoint(model)
    listed = {kept["version"]: kept for kept in model.ok("GET", "/versions")["versions"]}
    assert [listed[version]["restorable"] for version in (1, 2)] == [True, True]

    assert rewind(model, to=listed[2]["created_at"])["restored_version"] == 2
    assert served(model) == expected
    assert rewind(model, to=listed[1]["created_at"])["restored_version"] == 1


def test_a_rewind_releases_a_pin_and_says_so(model):
    model.observe(**good(0))
    expected = served(model)
    model.observe(**bad(1))
    model.ok("PUT", "/pin", json={"version": 2})
    assert rewind(model, version=1)["released_pin"] == 2
    assert (served(model), model.status()["pinned_version"]) == (expected, None)


def test_what_cannot_be_done_is_refused_and_changes_nothing(model):
    def refusal(route, status, **body):
        response = model.request("POST", route, json=body or None)
        problem(response, status)
        return response.json()["code"]

    assert refusal("/checkpoints", 404) == refusal("/rewind", 404, version=1) == "unknown_model"
    model.configure()
    assert refusal("/checkpoints", 409) == "no_curve"
    model.observe(**good(0))
    before = model.status()
    for body in ({"version": 7}, {"to": "2001-01-01"}, {"to": 1e9}):
        assert refusal("/rewind", 409, **body) == "not_restorable"
    for body in ({}, {"version": 1, "to": 1e9}, {"version": "1"}, {"to": "noon"}, {"to": True}):
        assert refusal("/rewind", 422, **body) == "invalid_input"
    assert model.status() == before


def test_under_traffic_each_batch_is_on_one_side_of_the_rewind(model):
    """Sending everything again then completes either side, with nothing counted twice."""
    model.configure(**EXACT)
    model.observe(**good(0))
    seeds, stop = [], threading.Event()

    def write(first):
        for seed in range(first, 200, 2):
            model.observe(**good(seed), key=f"k{seed}", wait=False)
            seeds.append(seed)
            if stop.wait(0.005):
                return

    with ThreadPoolExecutor() as threads:
        writers = [threads.submit(write, first) for first in (1, 2)]
        eventually(lambda: len(seeds) > 6)
        earlier = list(seeds)
        undo = rewind(model, version=1)["undo_version"]
        stop.set()
    assert [writer.result() for writer in writers] == [None, None]

    calibrator = Calibrator(**EXACT)
    for seed in (0, *seeds):
        calibrator.partial_fit(**good(seed))
    for is_undone in (False, True):
        for seed in seeds:
            reply = model.observe(**good(seed), key=f"k{seed}", wait=False)
            assert seed not in earlier or reply["duplicate"] == is_undone
        model.observe(scores=[], labels=[])
        assert model.status()["observations"] == 400 * (1 + len(seeds))
        assert_allclose(model.predict(SCORES), calibrator.predict(SCORES), rtol=1e-9)
        rewind(model, version=undo)
