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
AS_IF_NOT_ROOT = ("setpriv", "--inh-caps=-dac_override", "--bounding-set=-dac_override")


@pytest.fixture
def package(tmp_path):
    """A copy of the package that has never been compiled."""
    source = Path(isocal_solvers.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / source.name, ignore=ignore)


def evaluate(package, expression, launcher=(), **variables):
    """Return the value of `expression` in a new process, and whether anything was compiled."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [*launcher, sys.executable, "-c", WATCH_COMPILER.format(expression=expression)],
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
def test_a_second_process_loads_kernels_from_a_cache_that_it_cannot_write(package, capfd):
    solve = "isotonic([3, 1, 5]).fitted.tolist()"
    assert evaluate(package, solve) == ([2, 2, 5], True)
    for folder in package.rglob("__pycache__"):
        folder.chmod(0o555)
    launcher = AS_IF_NOT_ROOT if os.geteuid() == 0 else ()
    home = str(package.parent / "home")
    assert evaluate(package, solve, launcher, HOME=home, XDG_CACHE_HOME=home) == ([2, 2, 5], False)
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_an_unwritable_cache_only_costs_time_and_says_so_once(package, capfd):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "cache")
    variables = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], nowhere)
    solve = "smoothed_isotonic([1, 2, 3], [3, 1, 5], mu=0).fitted.tolist()"
    assert evaluate(package, solve, **variables) == ([2, 2, 5], True)
    assert not list(package.parent.rglob("*.nbi"))
    (warning,) = capfd.readouterr().err.splitlines()
    assert "NUMBA_CACHE_DIR" in warning
