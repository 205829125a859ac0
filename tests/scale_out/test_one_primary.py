"""One primary: TLS, passwords, replicas, and URLs that cannot work."""

import asyncio
import re
import subprocess
import sys

import pytest

from isocal.errors import StartupError
from isocal.settings import Settings
from isocal.store.address import parse_address
from isocal.store.preflight import check_store
from tests.api.model import EXACT, Model, problem
from tests.api.test_startup import refusal as refused_start
from tests.faults.manual import ACL_RULE
from tests.faults.processes import hung, system_binary
from tests.faults.proxy import APPEND, Proxy
from tests.faults.traffic import assert_exact, exact_model, post
from tests.scale_out.replication import assert_unconfirmed, assert_writes_wait_for
from tests.scale_out.topologies import SentinelGroup, site
from tests.servers import RedisServer, Service


@pytest.fixture(scope="module")
def replicated(tmp_path_factory):
    """Valkey, whose WAIT, unlike Redis 7.0's, ignores what other connections wrote."""
    folder = tmp_path_factory.mktemp("replicated")
    with site(folder) as place:
        primary = place.server()
        replica = place.replica_of(primary)
        proxy = place.stack.enter_context(Proxy(primary.port))
        with Service(
            folder, redis_url=proxy.url, wait_for_replicas=1, redis_timeout=1.5
        ) as service:
            service.proxy = proxy
            yield primary, replica, service


def test_batches_wait_for_a_replica(replicated, model_name):
    primary, replica, service = replicated
    assert_writes_wait_for([replica], primary, Model(service, model_name))


def test_a_batch_resent_after_a_lost_reply_has_to_wait_for_a_replica(replicated, model_name):
    _, replica, service = replicated
    model = exact_model(service, model_name, 0)
    with hung(replica):
        trap = service.proxy.drop_reply(APPEND)
        problem(post(model, 1, keyed=False), 503)
        assert trap.answered.is_set()
    assert_exact([model], [0, 1])


def test_changes_to_a_model_and_their_retries_wait_for_a_replica(replicated, model_name):
    primary, replica, service = replicated
    model = Model(service, model_name)
    model.configure(method="trend")
    with hung(replica):
        assert_unconfirmed(primary, lambda: model.request("PUT", json=EXACT))
        assert_unconfirmed(primary, lambda: model.request("DELETE", "/pin"))
        assert_unconfirmed(primary, lambda: model.request("DELETE"))


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """URLs with TLS and a password. Start-up fails on the cluster's before it needs any slot."""
    with site(tmp_path_factory.mktemp("secure"), secure=True) as place:
        group = SentinelGroup(place, replicas=1)
        yield {
            "single": place.url("", [group.primary.port]),
            "replica": place.url("", [group.replicas[0].port]),
            "sentinel": group.url,
            "cluster": place.url("+cluster", [group.primary.port]),
            "primary": group.primary,
        }


def check(url, **settings):
    return asyncio.run(check_store(parse_address(url), Settings(**settings)))


def refusal(url):
    with pytest.raises(StartupError) as raised:
        check(url)
    assert not re.search("p@ss|p%40ss|guess", str(raised.value))
    return str(raised.value)


def test_a_user_of_its_own_over_tls_needs_only_the_documented_rights(secure, tmp_path):
    secure["primary"].client.execute_command(*ACL_RULE)
    url = re.sub("//.*@", "//isocal:PASSWORD@", secure["single"])
    with Service(tmp_path, redis_url=url) as service:
        model = exact_model(service, "m", 0, 1)
        assert_exact([model], [0, 1])
        assert "isocal_store_up 1" in service.http.get("/metrics").text
        model.ok("DELETE")
    refused = {entry["object"] for entry in secure["primary"].client.acl_log()}
    assert refused - {"AUTH"} == {"config|get"}


@pytest.mark.parametrize("topology", ["single", "sentinel", "cluster"])
@pytest.mark.parametrize(
    ("pattern", "replacement", "expected"),
    [
        ("ssl_ca_certs=[^&]*", "", "); add ?ssl_ca_certs=FILE"),
        ("//.*@", "//:guess@", "refused the user or password"),
        ("//.*@", "//", "refused the user or password"),
        (r"\?ssl", "?colour=red&ssl", "option that is not known"),
        ("rediss(.*)\\?.*", r"redis\1", "cannot reach"),
    ],
    ids=["untrusted", "wrong password", "no password", "option", "no TLS"],
)
def test_a_url_that_cannot_work_gets_one_clear_line(
    secure, topology, pattern, replacement, expected
):
    assert expected in refusal(re.sub(pattern, replacement, secure[topology]))


@pytest.mark.parametrize(
    ("lack", "named"),
    [
        ("resetchannels", "PUBLISH, SUBSCRIBE"),
        ("-@scripting", "EVAL"),
        ("-@sortedset", "ZADD"),
        ("resetkeys %R~isocal:*", "EVAL"),
        ("-info", "'info'"),
    ],
)
def test_a_user_that_lacks_a_right_is_refused_at_the_start(tmp_path, lack, named):
    with RedisServer(tmp_path) as server:
        server.client.execute_command(*ACL_RULE, *lack.split())
        assert named in refusal(server.url.replace("//", "//isocal:PASSWORD@"))


def test_a_client_certificate(tmp_path):
    with site(tmp_path, secure=True) as place:
        server, pem = place.server(), tmp_path / "server.pem"
        server.client.config_set("tls-auth-clients", "yes")
        assert "cannot reach" in refusal(place.url("", [server.port]))
        check(place.url("", [server.port], ssl_certfile=pem, ssl_keyfile=pem))


def test_a_unix_socket_with_a_password_and_a_database(tmp_path):
    with RedisServer(tmp_path, unixsocket="socket", requirepass="secret"):
        assert check(f"unix://:secret@{tmp_path}/socket?db=3").options["db"] == 3


def test_a_certificate_for_another_host(secure):
    line = refusal(secure["single"].replace("127.0.0.1", "localhost"))
    assert "not valid for 'localhost'); give --redis-url a host" in line


def test_an_authority_with_no_key_usage_is_refused_with_a_way_out_that_works(tmp_path):
    def openssl(arguments):
        command = [system_binary("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes"]
        subprocess.run([*command, *arguments.split()], cwd=tmp_path, check=True)

    openssl("-subj /CN=authority -keyout ca.key -out ca.pem")
    openssl(
        "-subj /CN=redis -CA ca.pem -CAkey ca.key -keyout server.pem -out server.pem "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    )
    with RedisServer(tmp_path, binary=system_binary("redis-server"), tls=tmp_path) as server:
        url = f"rediss://127.0.0.1:{server.port}?ssl_ca_certs={tmp_path}/ca.pem"
        if sys.version_info < (3, 13):
            url += "&ssl_include_verify_flags=VERIFY_X509_STRICT"  # Their default from then on.
        line = refusal(url)
        assert "(CA cert does not include key usage extension)" in line
        url += "&" + re.search(r"\S+=\S+", line)[0]
        check(url)
        assert "mismatch" in refusal(url.replace("127.0.0.1", "localhost"))


def test_a_wrong_sentinel_password(secure):
    url = re.sub("sentinel_password=.*", "sentinel_password=guess", secure["sentinel"])
    assert "refused the user or password" in refusal(url)


def test_a_replica_is_not_taken_for_the_primary(secure):
    assert "is a replica" in refusal(secure["replica"])


def test_too_few_replicas_get_a_warning(secure, caplog):
    check(secure["sentinel"], wait_for_replicas=1)
    assert "fewer replicas" not in caplog.text
    check(secure["sentinel"], wait_for_replicas=2)
    assert "fewer replicas" in caplog.text


def test_the_embedded_store_has_no_replicas_to_wait_for(tmp_path):
    assert "no replicas" in refused_start("--wait-for-replicas", 1, cwd=tmp_path)
