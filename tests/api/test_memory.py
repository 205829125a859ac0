"""What a refused request leaves behind."""

import gzip

import psutil
import pytest

from tests.api.model import Model
from tests.servers import Service, eventually

MAX_BYTES = 40 * 2**20  # Large enough that the allocator gives each body back to the system.
OVERSIZED = gzip.compress(b" " * (MAX_BYTES + 1), compresslevel=1)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    with Service(folder, max_body_bytes=MAX_BYTES, refit_workers=1) as running:
        Model(running, "m").configure()
        yield running


@pytest.mark.parametrize(
    ("path", "media_type"),
    [
        ("/v1/models/m/observations", "application/json"),
        ("/v1/models/m/observations", "text/csv"),
        ("/v1/models/m/predict", "application/json"),
        ("/v1/models/m/predict?through=fastapi", "application/json"),
        ("/v2/models/m/infer", "application/json"),
        ("/v1/solve/isotonic", "application/json"),
    ],
)
def test_oversized_gzips_are_neither_kept_nor_logged(service, path, media_type):
    def memory_after(refusals):
        headers = {"content-type": media_type, "content-encoding": "gzip"}
        for _ in range(refusals):
            assert service.http.post(path, content=OVERSIZED, headers=headers).status_code == 413
        processes = [psutil.Process(service.process.pid), *service.children()]
        return sum(process.memory_info().rss for process in processes)

    before = memory_after(1)
    memory_after(5)
    eventually(lambda: memory_after(0) - before < 2 * MAX_BYTES)
    assert {entry["level"] for entry in service.log_entries} == {"info"}
