import json

import pytest


@pytest.fixture
def evaluate(isocal, save):
    """Evaluate a data frame in five batches, unless the flags say otherwise."""

    def run(log, *flags):
        return json.loads(isocal("evaluate", save(log), "--json", "--batches", 5, *flags).stdout)

    return run
