"""Installing as a user does: into an empty environment, and running outside the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.api.model import Model, clicks, problem
from tests.servers import Service, clean_environment

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")

pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Only what the Docker image copies."""
    folder = tmp_path_factory.mktemp("source")
    for line in re.findall(r"^COPY (.+) \S+$", DOCKERFILE, re.MULTILINE):
        for name in line.split():
            if (ROOT / name).is_dir():
                ignore = shutil.ignore_patterns("__pycache__")
                shutil.copytree(ROOT / name, folder / name, ignore=ignore)
            else:
                shutil.copy(ROOT / name, folder)
    return folder


def test_the_wheel_holds_every_source_file(source, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    packaged = set(zipfile.ZipFile(wheel).namelist())
    assert {"isocal/py.typed", "isocal_solvers/py.typed", "isocal/store/lua/append.lua"} <= packaged
    for top in (source / "service", source / "solvers"):
        assert {str(path.relative_to(top)) for path in top.rglob("*") if path.is_file()} <= packaged


def test_the_images_steps_serve_from_a_git_url_with_no_extras(source, tmp_path, monkeypatch):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "-m", "Source"]):
        run(*git, *step, cwd=source)
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, cache = tmp_path / "venv/bin/python", tmp_path / "kernels"
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", f"git+{source.as_uri()}")

    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    run(python, "-m", re.search(r"^RUN python -m (\S+)", DOCKERFILE, re.MULTILINE)[1], cwd=tmp_path)
    compiled = set(cache.rglob("*.nbc"))
    assert compiled

    with Service(tmp_path, command=[python.with_name("isocal")]) as service:
        model = Model(service, "ctr")
        model.observe(**clicks(5000))
        assert model.predict([0.1]) == pytest.approx([0.2], rel=0.2)
        assert set(cache.rglob("*.nbc")) == compiled
        assert all(service.http.get(page).is_success for page in ("/", "/docs"))
        upload = {"content": "score,label\n0.1,0\n", "headers": {"content-type": "text/csv"}}
        assert model.ok("POST", "/observations", **upload)["accepted"] == 1
        assert "isocal[onnx]" in problem(model.request("GET", "/curve?format=onnx"), 415)

        health_check = re.search(r"CMD python (-c .*)", DOCKERFILE)[1]
        port = clean_environment(ISOCAL_PORT=str(service.settings["port"]))
        run("sh", "-c", f"{python} {health_check}", env=port)
