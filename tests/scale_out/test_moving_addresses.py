"""The URL stays the same while the servers behind it change. A proxy stands in for a DNS name."""

import asyncio
import shutil
from collections import Counter

import pytest
import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from isocal.errors import UnavailableError
from isocal.settings import Settings
from isocal.store.address import parse_address
from isocal.store.keys import SHARDS, shard_key
from isocal.store.link import Link
from tests.api.model import problem
from tests.faults.conftest import QUICK
from tests.faults.manual import MANUAL
from tests.faults.proxy import Proxy
from tests.faults.traffic import assert_exact, exact_model, learn, post
from tests.scale_out.topologies import cluster, site, wait_until_caught_up, wait_until_replicating
from tests.servers import RedisServer, Service, eventually, free_port


@pytest.mark.parametrize("binary", [None, shutil.which("redis-server")], ids=["valkey", "redis"])
def test_a_failover_behind_one_address_is_followed(tmp_path, binary):
    with site(tmp_path) as place:
        old = place.server(binary=binary)
        new = place.server(binary=binary, replicaof=f"127.0.0.1 {old.port}")
        wait_until_replicating(new, old)
        proxy = place.stack.enter_context(Proxy(old.port))
        service = place.stack.enter_context(Service(tmp_path, redis_url=proxy.url, **QUICK))
        model = exact_model(service, "m", 0)
        first_report = model.ok("GET", "/partition")
        wait_until_caught_up(new, old)

        # The old primary follows nobody, so whatever is still read from it is out of date.
        new.client.replicaof("NO", "ONE")
        old.client.replicaof("127.0.0.1", free_port())
        assert "read only" in problem(post(model, 1), 503)
        eventually(lambda: "read only" in service.http.get("/readyz").json().get("detail", ""))
        assert service.http.get("/readyz").json()["store"] == "down"
        assert "read only" in service.log

        proxy.redis_port = new.port
        eventually(lambda: service.http.get("/readyz").json()["store"] == "up")
        learn(model, 1)
        assert_exact([model], [0, 1])
        assert model.ok("GET", "/partition") != first_report
        eventually(lambda: new.client.pubsub_channels())


def cluster_node(place, **options):
    options |= {"cluster_port": free_port(), "cluster_announce_ip": "127.0.0.1"}
    return place.server(cluster_enabled="yes", cluster_require_full_coverage="no", **options)


def take_all_slots(node):
    cluster(node, "ADDSLOTSRANGE", 0, REDIS_CLUSTER_HASH_SLOTS - 1)
    eventually(lambda: node.client.set("kept", 1), ignoring=redis.RedisError)


def assert_found_again(url, change):
    link = Link(parse_address(url.replace("redis:", "redis+cluster:")), Settings())
    with asyncio.Runner() as runner:
        assert runner.run(link.read("GET", "kept")) == b"1"
        change()
        found = eventually(lambda: runner.run(link.read("GET", "kept")), 30, UnavailableError)
        assert found == b"1"
        runner.run(link.close())


def test_a_cluster_whose_nodes_all_move_is_found_through_the_url(tmp_path):
    with site(tmp_path) as place:
        node = cluster_node(place)
        take_all_slots(node)
        proxy = place.stack.enter_context(Proxy(node.port))

        def move():
            node.kill()
            moved = RedisServer(node.folder, **node.options | {"port": free_port()})
            proxy.redis_port = place.stack.enter_context(moved).port

        assert_found_again(proxy.url, move)


def test_a_cluster_that_loses_the_nodes_in_the_url_is_found_through_the_others(tmp_path):
    with site(tmp_path) as place:
        seed, other = cluster_node(place), cluster_node(place)
        take_all_slots(seed)
        cluster(other, "MEET", "127.0.0.1", seed.port, seed.options["cluster_port"])
        replicate = ("REPLICATE", cluster(seed, "MYID"))
        eventually(lambda: cluster(other, *replicate), ignoring=redis.RedisError)
        wait_until_replicating(other, seed)
        seed.client.set("kept", 1)  # A replica is listed only once it has received something.
        eventually(lambda: len(cluster(seed, "SLOTS")[0]) == 4)

        def replace():
            seed.kill()
            cluster(other, "FAILOVER", "TAKEOVER")

        assert_found_again(seed.url, replace)


@pytest.mark.parametrize("primaries", [3, 4, 8, 16, 32])
def test_the_manual_says_how_the_shards_fall_on_primaries(primaries):
    slots = [key_slot(shard_key(shard, "names").encode()) for shard in SHARDS]
    counts = Counter(slot * primaries // REDIS_CLUSTER_HASH_SLOTS for slot in slots)
    shares = [counts[primary] for primary in range(primaries)]
    assert f"| {primaries} | {min(shares)} | {max(shares)} |" in MANUAL.read_text()
