import asyncio

from isocal.engine.pool.dispatcher import Dispatcher


def test_a_topic_stays_with_its_worker_unless_that_one_is_busy():
    async def play():
        dispatcher, taken = Dispatcher(), {}

        async def work(worker):
            while True:
                taken[await dispatcher.get(worker)] = worker

        workers = [asyncio.create_task(work(worker)) for worker in range(3)]
        for group in (["a1"], ["b1"], ["b2"], ["a2"], ["a3", "a4", "a5", "a6"]):
            await asyncio.sleep(0)
            for job in group:
                dispatcher.put(job, job[0])
        await asyncio.sleep(0)
        return taken, workers

    taken, _ = asyncio.run(play())
    assert taken["a1"] == taken["a2"] == taken["a3"] != taken["b1"] == taken["b2"]
    assert {taken[job] for job in ("a3", "a4", "a5", "a6")} == {0, 1, 2}


def test_a_job_outlives_the_worker_that_dies_as_it_is_given():
    async def play():
        dispatcher = Dispatcher()
        dying = asyncio.create_task(dispatcher.get(0))
        await asyncio.sleep(0)
        dispatcher.put("job")
        dying.cancel()
        return await asyncio.wait_for(dispatcher.get(1), 5)

    assert asyncio.run(play()) == "job"
