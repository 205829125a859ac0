"""Checking an outside Redis before the service starts."""

import logging
import re
import traceback
from dataclasses import replace

import orjson
from redis import exceptions
from redis.asyncio import Redis

from isocal.errors import StartupError
from isocal.settings import Settings
from isocal.store.address import Address
from isocal.store.failures import REDIS_FAILURES
from isocal.store.keys import CHANNEL, shard_key
from isocal.store.link import Link

logger = logging.getLogger(__name__)

# Says which of the commands in ARGV[1] the user may not run. It runs none of them.
_FIND_FORBIDDEN = """#!lua flags=no-writes
local forbidden = {}
for _, command in ipairs(cjson.decode(ARGV[1])) do
  local known, allowed = pcall(redis.acl_check_cmd, unpack(command))
  if known and not allowed then forbidden[#forbidden + 1] = command[1] end
end
return forbidden
"""
# OpenSSL's reasons under VERIFY_X509_STRICT, which Python sets from 3.13 on.
_ONLY_IF_STRICT = re.compile(
    "key usage extension|Key Identifier|marked critical|Path length|(subject|issuer) name empty"
    "|Empty Subject Alternative Name|keyCertSign invalid|invalid CA certificate",
    re.IGNORECASE,
)


async def check_store(address: Address, settings: Settings) -> Address:
    """Make sure that Redis answers and warn if it can lose data. Returns the address to use."""
    try:
        link = Link(address, settings)
    except (TypeError, *REDIS_FAILURES) as error:
        raise _refusal(address, error) from None
    try:
        servers = await link.primaries()
        infos = [await server.info() for server in servers]
        if address.topology == "single" and infos[0].get("cluster_enabled"):
            return await check_store(replace(address, topology="cluster"), settings)
        risks = set()
        for server, info in zip(servers, infos, strict=True):
            _check_server(address, info)
            risks.update(await _risks(server, info))
            if info["connected_slaves"] < settings.wait_for_replicas:
                risks.add("Redis has fewer replicas than --wait-for-replicas, so writes get 503")
        await _check_rights(link, settings)
    except (TypeError, *REDIS_FAILURES) as error:
        raise _refusal(address, error) from None
    finally:
        await link.close()
    for risk in sorted(risks):
        logger.warning(risk)
    return address


def _refusal(address: Address, error: Exception) -> StartupError:
    if isinstance(error, TypeError):
        return StartupError(f"--redis-url has an option that is not known: {error}")
    # The Sentinel and Cluster clients wrap the real error. Its text is searched, not shown whole.
    story = "".join(traceback.format_exception_only(error.__cause__ or error))
    if "AuthenticationError" in story:
        return StartupError(f"Redis at {address} refused the user or password; check --redis-url")
    if "CERTIFICATE_VERIFY_FAILED" in story:
        return _untrusted(address, story)
    if isinstance(error, exceptions.ResponseError):
        return StartupError(f"Redis at {address} refused a command: {address.redact(str(error))}")
    return StartupError(
        f"cannot reach Redis at {address} ({type(error).__name__}); start it, or check --redis-url"
    )


def _untrusted(address: Address, story: str) -> StartupError:
    found = re.search(r"certificate verify failed: (.+?)\.? \(_ssl", story)
    reason = address.redact(found[1]) if found else "no reason was given"
    if "mismatch" in reason:
        advice = "give --redis-url a host that the certificate names"
    elif _ONLY_IF_STRICT.search(reason):
        advice = (
            "issue it and its authority's as RFC 5280 asks, or add the option "
            "ssl_exclude_verify_flags=VERIFY_X509_STRICT to --redis-url"
        )
    elif not re.search("issuer|self.signed", reason):
        advice = "replace it, or check this machine's clock if it is out of date"
    elif "ssl_ca_certs" in address.options:
        advice = "check that the file in ssl_ca_certs holds its authority, and any in between"
    else:
        advice = "add ?ssl_ca_certs=FILE to --redis-url"
    return StartupError(
        f"the certificate of Redis at {address} is not trusted ({reason}); {advice}"
    )


def _check_server(address: Address, info: dict[str, object]) -> None:
    version = str(info["redis_version"])
    if int(version.partition(".")[0]) < 7:
        raise StartupError(f"Redis at {address} is version {version}; isocal needs 7 or later")
    if info.get("role") != "master":
        raise StartupError(
            f"Redis at {address} is a replica or a sentinel; give --redis-url the primary, "
            "or redis+sentinel://HOST:PORT/NAME"
        )


async def _check_rights(link: Link, settings: Settings) -> None:
    """A script that meets a forbidden command stops there, with its earlier writes kept."""
    key = shard_key(0, "names")
    needed = [  # One of each family of commands that an ACL rule can name.
        *([command, key] for command in ("DEL", "GET", "HGETALL", "SMEMBERS", "LLEN", "ZCARD")),
        *([command, key, "1"] for command in ("SET", "SADD", "RPUSH", "PEXPIRE")),
        *([command, key, "1", "1"] for command in ("HSET", "ZADD")),
        ["EVALSHA", "0" * 40, "1", key],
        ["PUBLISH", CHANNEL, "1"],
        ["SUBSCRIBE", CHANNEL],
        *([["WAIT", "1", "1"]] if settings.wait_for_replicas else []),
    ]
    try:
        forbidden = await link.attempt("EVAL", _FIND_FORBIDDEN, 1, key, orjson.dumps(needed))
    except exceptions.NoPermissionError:
        forbidden = [b"EVAL"]
    except (exceptions.RedisClusterException, exceptions.ClusterError, exceptions.ConnectionError):
        return  # That key's node is down, which is no reason to keep the other models waiting.
    if forbidden:
        raise StartupError(
            f"the user of Redis at {link.address} may not run {b', '.join(forbidden).decode()} on "
            "isocal's keys and channel; grant it ~isocal:* &isocal:* +@all -@dangerous +info"
        )


async def _risks(server: Redis, info: dict[str, object]) -> list[str]:
    risks = []
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
        risks.append(
            f"Redis can evict keys (maxmemory-policy {policy}), which loses data; set noeviction"
        )
    if not info.get("aof_enabled"):
        risks.append(
            "Redis does not persist each write, so a restart loses data; set appendonly yes"
        )
        return risks
    try:
        fsync = (await server.config_get("appendfsync")).get("appendfsync", "always")
    except exceptions.ResponseError:
        return risks  # Managed services forbid CONFIG.
    if fsync != "always":
        risks.append(
            f"Redis has appendfsync {fsync}, so a crash of its machine can lose the last "
            "acknowledged writes; set appendfsync always"
        )
    return risks
