"""The embedded store on a small disk of its own."""

import random
import subprocess
from contextlib import suppress

import pytest

from tests.api.model import Model, problem
from tests.api.test_startup import refusal
from tests.faults.conftest import QUICK
from tests.faults.traffic import assert_exact, clean_run, exact_model, learn, serves
from tests.servers import Service, eventually


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk, *, but=0):
    with (disk / "filler").open("wb", buffering=0) as filler:
        with suppress(OSError):
            while True:
                filler.write(bytes(4096))
        filler.truncate(filler.tell() - but)
    return disk / "filler"


@pytest.mark.parametrize("room", [0, 400_000], ids=["no room", "too little for the batch"])
def test_a_full_disk_is_named_holds_writes_and_loses_nothing(disk, tmp_path, room):
    def says_that_the_disk_is_full():
        readiness = service.http.get("/readyz").json()
        return readiness["store"] == "down" and "disk" in readiness["detail"]

    with Service(tmp_path, data_dir=disk / "data", **QUICK) as service:
        model, large = exact_model(service, "m", 0), exact_model(service, "large")
        filler = fill(disk, but=room)
        rng = random.Random(0)
        batch = {"scores": [rng.random() for _ in range(100_000)], "labels": [0] * 100_000}
        problem(large.request("POST", "/observations", json=batch), 503)
        eventually(says_that_the_disk_is_full)
        for _ in range(3):
            refused = large.request("POST", "/observations", json=batch)
            assert ("disk" in problem(refused, 503), refused.json()["code"]) == (True, "store_full")
        assert service.log.count("The embedded store died") == 1
        assert "The disk is full" in service.log
        assert large.status()["observations"] == 0

        if not room:
            service.stop()
            service.start()
            eventually(says_that_the_disk_is_full)
            assert serves(Model(service, "m"), clean_run([0]))

        filler.unlink()
        learn(model, 1)
        assert_exact([model], [0, 1])
        eventually(lambda: service.http.get("/readyz").json()["store"] == "up")


def test_a_first_start_on_a_full_disk_names_it(disk, tmp_path):
    fill(disk)
    assert "No space left" in refusal("--data-dir", disk / "data", cwd=tmp_path)
