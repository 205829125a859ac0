import asyncio
import os
from pathlib import Path

from isocal.engine.pool.pool import Pool, PoolPlan
from isocal.settings import Settings
from isocal.store.address import parse_address
from isocal.store.link import Link


async def fail_the_first_time(context):
    attempts = context.settings.data_dir / "attempts"
    with attempts.open("a") as file:
        file.write("x")
    if attempts.read_text() == "x":
        raise ValueError("no kernels")


def test_a_pool_is_warm_only_once_a_warm_up_has_succeeded(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    settings = Settings(data_dir=tmp_path)

    async def warm_up():
        link = Link(parse_address(f"unix://{tmp_path}/unused"), settings)
        pool = Pool(PoolPlan("test", 1, 0, 60, warm_up=fail_the_first_time), link, settings)
        pool.start()
        try:
            await asyncio.wait_for(pool.warm.wait(), 60)
        finally:
            await pool.close()

    asyncio.run(warm_up())
    assert (tmp_path / "attempts").read_text() == "xx"
    assert "could not warm up" in caplog.text
