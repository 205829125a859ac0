"""Installing as a user does: into an empty environment, and running outside the checkout."""

import re
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import pytest

from tests.api.model import Model, clicks, problem
from tests.servers import Service, clean_environment

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")

# In a mount namespace of its own, where only a new /dev/shm can be written, as in such a container.
READ_ONLY_ROOT = """set -e
for folder in "$PWD" / /tmp /var/tmp; do
    mount -o remount,bind,ro "$(findmnt -no TARGET -T "$folder" | tail -1)"
done
mount -t tmpfs tmpfs /dev/shm
exec "$@"
"""

pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def locked_down():
    """What to put before a command to give it a read-only root; nothing, where that is denied."""
    launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", READ_ONLY_ROOT, "sh"]
    if shutil.which("unshare") and subprocess.run([*launcher, "true"]).returncode == 0:
        return launcher
    warnings.warn("no mount namespace can be made, so the root stays writable", stacklevel=1)
    return []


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


def test_the_images_user_is_a_number_other_than_roots():
    assert int(re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE)[-1]) > 0


def test_the_images_steps_serve_from_a_git_url_with_no_extras(source, tmp_path, monkeypatch):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "-m", "Source"]):
        run(*git, *step, cwd=source)
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, cache = tmp_path / "venv/bin/python", tmp_path / "kernels"
    besides = re.search(r"pip install .*'/src\S*'(.*)", DOCKERFILE)[1].split()
    run(python, "-m", "pip", "install", "-q", "--no-compile", f"git+{source.as_uri()}", *besides)
    find_zone = "import zoneinfo; zoneinfo.ZoneInfo('US/Eastern')"
    run(python, "-c", find_zone, env=clean_environment(PYTHONTZPATH=""))

    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    run(python, "-m", re.search(r"^RUN python -m (\S+)", DOCKERFILE, re.MULTILINE)[1], cwd=tmp_path)
    compiled = set(cache.rglob("*.nbc"))
    sources = [(path.stem, path.read_text()) for path in source.rglob("*.py")]
    kernels = {
        f"{module}.{name}"
        for module, text in sources
        for name in re.findall(r"^@kernel\ndef (\w+)", text, re.MULTILINE)
    }
    assert kernels == {path.name.partition("-")[0] for path in compiled}

    launcher = locked_down()
    data_dir = "/dev/shm/data" if launcher else tmp_path / "data"
    command = [*launcher, python.with_name("isocal")]
    with Service(tmp_path, command=command, data_dir=data_dir) as service:
        model = Model(service, "ctr")
        model.observe(**clicks(5000))
        assert model.predict([0.1]) == pytest.approx([0.2], rel=0.2)
        assert set(cache.rglob("*.nbc")) == compiled
        assert [entry for entry in service.log_entries if entry["level"] != "info"] == []
        assert "isocal_observations_total 5000" in service.http.get("/metrics").text
        assert all(service.http.get(page).is_success for page in ("/", "/docs"))
        upload = {"content": "score,label\n0.1,0\n", "headers": {"content-type": "text/csv"}}
        assert model.ok("POST", "/observations", **upload)["accepted"] == 1
        assert "isocal[onnx]" in problem(model.request("GET", "/curve?format=onnx"), 415)

        health_check = re.search(r"CMD python (-c .*)", DOCKERFILE)[1]
        port = clean_environment(ISOCAL_PORT=str(service.settings["port"]))
        run("sh", "-c", f"{python} {health_check}", env=port)
