import numpy as np
import pytest

from tests.calibration.misses import KNOWN_MISSES


@pytest.fixture(autouse=True)
def numerical_accidents_are_errors():
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(7)


def pytest_collection_modifyitems(items):
    for item in items:
        if reason := KNOWN_MISSES.get(item.name):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
