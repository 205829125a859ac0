import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from isocal import Client, IsocalError
from isocal.client.senders import key_for_call
from isocal.store.keys import model_key
from tests.client.proxy import LOSE_REPLY, Proxy


def test_threads_take_one_receipt_each_however_many_batches_they_send(service, model_name):
    with Client(service.url) as client, ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: client.observe(model_name, [0.1], [0]), range(120)))
        assert client.status(model_name)["observations"] == 120
    assert service.redis().hlen(model_key(model_name, "receipts")) <= 4


def test_a_failed_call_can_be_finished_after_later_ones(connect, client, service, model_name):
    rows = {"scores": [0.1] * 6, "labels": [0, 1] * 3, "batch_size": 2}

    def fault(method, number):
        return LOSE_REPLY if (method, number) == ("POST", 1) else None

    with Proxy(service, fault) as proxy, pytest.raises(IsocalError) as raised:
        connect(proxy.url, retries=0).observe(model_name, **rows)
    assert (raised.value.code, raised.value.rows_sent) == ("unreachable", 2)
    client.observe(model_name, **rows)
    for duplicate in (False, True):
        reply = client.observe(model_name, **rows, idempotency_key=raised.value.idempotency_key)
        assert reply["duplicate"] == duplicate
    assert client.status(model_name)["observations"] == 12


def test_a_fork_does_not_use_its_parents_sender(monkeypatch):
    def sender():
        with key_for_call(None) as key:
            return key.split(":")[1]

    parent = sender()
    assert sender() == parent
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert sender() != parent
