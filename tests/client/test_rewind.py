from datetime import UTC, datetime

import pytest

from isocal import IsocalError
from tests.client.proxy import LOSE_REPLY, Proxy


def test_a_rewind_whose_reply_is_lost_happens_once(connect, client, service, model_name):
    client.observe(model_name, [0.1], [0])
    kept = client.checkpoint(model_name)
    client.observe(model_name, [0.1], [1], wait=True)
    with Proxy(service, lambda method, number: None if number else LOSE_REPLY) as proxy:
        rewound = connect(proxy.url).rewind(model_name, kept)
    assert proxy.statuses("POST") == [200, 200]
    assert (rewound["version"], rewound["undo_version"]) == (3, 2)
    assert client.status(model_name)["version"] == 3
    assert client.rewind(model_name, to=datetime.now(UTC))["restored_version"] >= 2


def test_errors_carry_their_code(client, model_name):
    client.observe(model_name, [0.1], [0], wait=True)
    for code, call in {
        "not_restorable": lambda: client.rewind(model_name, 9),
        "invalid_input": lambda: client.rewind(model_name, to="noon"),
        "unknown_model": lambda: client.checkpoint("missing"),
    }.items():
        with pytest.raises(IsocalError) as raised:
            call()
        assert raised.value.code == code
