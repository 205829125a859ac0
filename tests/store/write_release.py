"""Write the file of the present stored format: `python -m tests.store.write_release`.

Run it before the format's first release, and never after. The models are simulated, and between
them use every kind of key, part and delta.
"""

import base64
import gzip
import json
import pickle
import tempfile

import numpy as np

from isocal import Calibrator
from isocal.store.encoding import FORMAT_VERSION
from isocal.store.keys import model_key
from tests.api.model import Model
from tests.api.pipelines import START, as_json, bots, impressions, late_clicks
from tests.servers import RedisServer, Service
from tests.store.released import path_of

CONFIGS = {
    "auto": {},
    "late": {"label_window": 7200},
    "fading": {"half_life": 600, "segment_order": [["de", "fr"]]},
    "exact": {"method": "isotonic", "binning": "exact"},
    "trend": {"method": "trend", "guard": True},
    "smooth": {"method": "smooth", "mu": 10.0},
}
SCORES = np.geomspace(0.003, 0.2, 6).tolist()
QUESTIONS = [
    {"scores": SCORES},
    {"scores": SCORES, "segments": "fr", "fields": {"campaign": ["c1", "c2", "c3"] * 2}},
]
LAST_BATCH = as_json(impressions(30, 20, has_fields=True))
SENDER = "isocal-sender:simulation"


def coarse(batch):
    """Few distinct scores keep the file small."""
    return batch | {"scores": [float(f"{score:.0e}") for score in batch["scores"]]}


def batches_of(name):
    """The last is sent and then rewound. Before it, bots leave `auto` holding data."""
    if name == "late":
        return list(map(coarse, late_clicks([600] * 22, has_fields=True)))
    rows, minutes = (1500, 12) if name == "auto" else (60, 4)
    columns = [impressions(minute, rows, has_fields=True) for minute in range(minutes)]
    if name == "auto":
        columns[-3:] = map(bots, columns[-3:])
    return [coarse(as_json(each)) for each in columns]


def simulate(model, config):
    """Returns the version that undoes the model's rewind."""
    model.configure(**config)
    *batches, rewound = batches_of(model.name)
    model.observe(scores=[0.02], labels=[0], segments="gone", fields={"gone": 1}, timestamps=START)
    for number, batch in enumerate(batches, 1):
        model.observe(**batch, key=f"{SENDER}:{number}")
    model.ok("DELETE", "/segments?segment=gone")
    model.ok("DELETE", "/fields?field=gone")
    kept = model.ok("POST", "/checkpoints")
    model.observe(**rewound, key="rewound")
    return model.ok("POST", "/rewind", json=kept)["undo_version"]


def record_heir(service, redis):
    """A model that has inherited, and has each command that is new in format 3 waiting."""
    heir = Model(service, "heir")
    heir.ok("POST", "/inherit", json={"from": "late"})
    heir.observe(scores=[0.02], labels=[0], fields={"gone": 1}, timestamps=START + 1740)
    redis.set(model_key("heir", "lease"), "another replica")
    for method, route, body in (
        ("DELETE", "/fields?field=gone", None),
        ("POST", "/held/accept", {"field": "campaign", "value": "c1"}),
        ("POST", "/inherit", {"from": "late"}),
    ):
        assert heir.request(method, route, json=body).json()["code"] == "refit_pending"
    status = heir.status()
    assert status["pending_batches"] == 3
    return {"name": heir.name, "median": status["delay"]["median_seconds"]}


def answers(model, version):
    bodies = [question | {"version": version} for question in QUESTIONS]
    return [{"model": model.name, "body": body, "answer": model.predict(**body)} for body in bodies]


def commands_to_rebuild(redis):
    """Not DUMP, whose bytes only the same kind of server can read. Leases are left out."""
    for key in sorted(redis.keys()):
        match redis.type(key):
            case b"hash":
                yield [
                    b"HSET",
                    key,
                    *(word for pair in redis.hgetall(key).items() for word in pair),
                ]
            case b"list":
                yield [b"RPUSH", key, *redis.lrange(key, 0, -1)]
            case b"set":
                yield [b"SADD", key, *redis.smembers(key)]
            case b"zset":
                members = redis.zrange(key, 0, -1, withscores=True)
                yield [
                    b"ZADD",
                    key,
                    *(word for name, score in members for word in (b"%r" % score, name)),
                ]


def record_store(folder):
    release = {"predictions": [], "observations": {}, "undo": {}, "last_batch": LAST_BATCH}
    with RedisServer(f"{folder}/redis") as redis:
        with Service(folder, redis_url=redis.url, keep_versions=2, wait_seconds=10) as service:
            for name, config in CONFIGS.items():
                model = Model(service, name)
                undo = simulate(model, config)
                release["undo"][name] = undo
                release["predictions"] += answers(model, undo) + answers(model, undo + 1)
                if name == "late":
                    release["heir"] = record_heir(service, redis.client)
                # Another replica's lease leaves the last batch waiting.
                redis.client.set(model_key(name, "lease"), "another replica")
                model.observe(**LAST_BATCH, key="last", wait=False)
                release["observations"][name] = model.status()["observations"]
                # Checkpoints must outlast the file.
                key = model_key(name, "checkpoints")
                redis.client.zadd(key, dict.fromkeys(redis.client.zrange(key, 0, -1), 10**11))
            assert Model(service, "auto").status()["health"]["state"] == "holding"
            assert Model(service, "late").status()["delay"]
        commands = commands_to_rebuild(redis.client)
        release["commands"] = [
            [base64.b64encode(word).decode() for word in each] for each in commands
        ]
    return release


def record_calibrator():
    calibrator = Calibrator(**CONFIGS["late"])
    for batch in batches_of("late"):
        calibrator.partial_fit(**batch)
    return {
        "pickle": base64.b64encode(pickle.dumps(calibrator)).decode(),
        "question": QUESTIONS[1],
        "answer": calibrator.predict(**QUESTIONS[1]).tolist(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        document = record_store(scratch) | {"calibrator": record_calibrator()}
    path_of(FORMAT_VERSION).write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))
