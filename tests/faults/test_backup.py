"""Backup and restore, by the very commands in the manual."""

import re
import shutil
import subprocess

import pytest

from tests.api.model import Model
from tests.faults.manual import ACL_RULE, MANUAL
from tests.faults.processes import hung, system_binary
from tests.faults.traffic import SCORES, assert_exact, clean_run, exact_model, learn
from tests.servers import RedisServer, Service, clean_environment


def run_manual(beginning, folder, **variables):
    system_binary("redis-cli")
    (line,) = re.findall(f"^{re.escape(beginning)}.*", MANUAL.read_text(), re.MULTILINE)
    environment = clean_environment(**{name: str(value) for name, value in variables.items()})
    subprocess.run(line, shell=True, cwd=folder, env=environment, check=True, timeout=60)


def test_the_embedded_store_is_backed_up_while_it_runs(service, model_name, tmp_path):
    original = exact_model(service, model_name, 0, 1)
    service.redis().config_set("repl-diskless-sync-delay", 0)
    run_manual("redis-cli -s", tmp_path, DATA_DIR=service.data_dir)
    learn(original, 2)

    restored = Service(tmp_path)
    run_manual("mkdir", tmp_path, NEW_DIR=restored.data_dir)
    with restored:
        model = Model(restored, model_name)
        assert_exact([model], [0, 1])
        assert learn(model, 1, 2) == [True, False]
        assert model.status()["solver"]["warm_started"]
        assert_exact([model], [0, 1, 2])


@pytest.mark.parametrize("login", [":secret", "default:secret", "isocal:PASSWORD"])
def test_an_outside_redis_is_backed_up_with_the_services_own_url(tmp_path, login):
    options = {"requirepass": "secret", "repl_diskless_sync_delay": 0, "rdbcompression": "no"}
    with RedisServer(tmp_path / "redis", binary=system_binary("redis-server"), **options) as server:
        server.client.execute_command(*ACL_RULE)
        server.client.set("isocal:key", "a value to keep")
        run_manual("redis-cli -u", tmp_path, REDIS_URL=server.url.replace("//", f"//{login}@"))
    assert b"a value to keep" in (tmp_path / "backup.rdb").read_bytes()


def test_running_replicas_follow_an_outside_redis_back(replicas, models, redis, tmp_path):
    redis.client.config_set("repl-diskless-sync-delay", 0)
    run_manual("redis-cli -u", tmp_path, REDIS_URL=redis.url)
    learn(models[0], 1, 2)
    assert_exact(models, [0, 1, 2])
    assert models[1].predict(SCORES, version=2) == pytest.approx(clean_run([0, 1]))

    # The second replica hears nothing until the lost versions' numbers have been used again.
    with hung(replicas[1]):
        redis.kill()
        shutil.rmtree(redis.folder)
        run_manual("mkdir", tmp_path, NEW_DIR=redis.folder)
        redis.start()
        assert_exact(models[:1], [0])
        learn(models[0], 3, 4)
    assert_exact(models, [0, 3, 4])
    assert models[1].predict(SCORES, version=2) == pytest.approx(clean_run([0, 3]))
