import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import isocal_solvers

WATCH_COMPILER = """
import json, sys
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    from isocal_solvers import isotone, isotonic, smoothed_isotonic, trend_filter
    answer = {expression}
print(json.dumps([answer, len(recorder.buffer)]))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package that has never been compiled."""
    source = Path(isocal_solvers.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / source.name, ignore=ignore)


def evaluate(package, expression, **variables):
    """Return the value of `expression` in a new process, and whether anything was compiled."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [sys.executable, "-c", WATCH_COMPILER.format(expression=expression)],
        env=inherited | {"PYTHONPATH": str(package.parent)} | variables,
        cwd=package.parent,
    )
    answer, events = json.loads(output)
    return answer, events > 0


def test_import_compiles_nothing_and_loads_no_web_framework(package):
    modules, compiled = evaluate(package, "list(sys.modules)")
    assert not compiled
    assert not {"fastapi", "starlette", "uvicorn", "pydantic", "redis", "isocal"} & set(modules)


@pytest.mark.slow
def test_a_second_process_loads_kernels_from_the_cache(package):
    solve = "isotonic([3, 1, 5]).fitted.tolist()"
    assert evaluate(package, solve) == ([2, 2, 5], True)
    assert evaluate(package, solve) == ([2, 2, 5], False)


@pytest.mark.slow
def test_an_unwritable_cache_only_costs_time(package):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "cache")
    variables = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], nowhere)
    solve = "smoothed_isotonic([1, 2, 3], [3, 1, 5], mu=0).fitted.tolist()"
    assert evaluate(package, solve, **variables) == ([2, 2, 5], True)
    assert not list(package.parent.rglob("*.nbi"))
