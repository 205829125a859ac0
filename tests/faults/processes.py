"""Catching a service's processes at a chosen moment."""

import shutil
import signal
from contextlib import contextmanager

import psutil
import pytest

from isocal.store.keys import model_key
from tests.servers import eventually, is_running


def system_binary(name):
    return shutil.which(name) or pytest.skip(f"needs {name} on the PATH")


def refit_workers(service):
    """Each pool's name ends the command line of its processes."""
    return service.children("main() refit")


def freeze_mid_refit(service, redis, name):
    """Stop the refit workers at a moment when one has claimed the model, but not yet published."""
    workers = refit_workers(service)

    def caught():
        for worker in workers:
            worker.suspend()
        eventually(lambda: all(worker.status() == psutil.STATUS_STOPPED for worker in workers))
        redis.ping()  # By its reply, Redis has read what the workers had already sent.
        if redis.exists(model_key(name, "claims")):
            return True
        for worker in workers:
            worker.resume()
        return False

    eventually(caught, 60)
    return workers


def wait_until_gone(processes):
    eventually(lambda: not [process for process in processes if is_running(process)])


@contextmanager
def hung(*servers):
    """The servers keep their connections open, and answer nothing."""
    for server in servers:
        server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for server in servers:
            server.process.send_signal(signal.SIGCONT)
