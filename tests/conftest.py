import itertools
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.servers import Service

# Seeded, and with no deadline because a first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_model_numbers = itertools.count()

# Inherited by the processes of a parallel run, which would otherwise each ask for every core.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")


def pytest_make_parametrize_id(val, argname):
    """The processes of a parallel run must agree on names, and a compressed file holds the time."""
    return argname if isinstance(val, bytes) and (not val.isascii() or b"\0" in val) else None


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the repository."""
    folder = os.environ.get("REAL_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: set REAL_DATA_DIR to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One `isocal serve` with default settings, shared by tests that use models of their own."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def model_name():
    """A name that no other test uses."""
    return f"model-{next(_model_numbers)}"
