"""Redis URLs: one server, Sentinel or Cluster, each with or without TLS."""

from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import urlsplit

from redis.asyncio.connection import parse_url

from isocal.errors import StartupError

_FORMS = (
    "redis://HOST:PORT, unix://PATH, redis+sentinel://HOST:PORT,HOST:PORT/NAME or "
    "redis+cluster://HOST:PORT,HOST:PORT, with rediss for TLS and passwords percent-encoded"
)


@dataclass(frozen=True)
class Address:
    topology: Literal["single", "sentinel", "cluster"]
    nodes: list[tuple[str, int]]
    service: str = ""
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    sentinel_options: dict[str, Any] = field(default_factory=dict, repr=False)
    embedded: bool = False

    def redact(self, text: str) -> str:
        """`text` without the passwords, which an error can quote among a command's arguments."""
        for options in (self.options, self.sentinel_options):
            if password := options.get("password"):
                text = text.replace(password, "***")
        return text

    def __str__(self) -> str:
        """Where Redis is, with no credentials."""
        socket_path: str = self.options.get("unix_socket_path", "")
        return socket_path or ",".join(f"{host}:{port}" for host, port in self.nodes)


def parse_address(url: str) -> Address:
    try:
        return _parse(url)
    except ValueError:
        # Neither the URL nor the parser's message is shown: either may hold the password.
        raise StartupError(f"--redis-url is not valid; use {_FORMS}") from None


def _parse(url: str) -> Address:
    scheme, _, rest = url.partition("://")
    transport, _, topology = scheme.partition("+")
    if scheme == "unix":
        options = _options(url)
        options["unix_socket_path"] = options.pop("path", "")
        return Address("single", [("localhost", 0)], options=options)

    if "@" in rest and {*"?#/"} & {*rest.rpartition("@")[0]}:
        raise ValueError  # Part of a password would be taken for the host, and shown.
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    credentials, at, hosts = authority.rpartition("@")
    service, _, database = path.partition("/") if topology == "sentinel" else ("", "", path)
    if database and not database.isdigit():
        raise ValueError
    options = _options(f"{transport}://{credentials}{at}/{database}?{query}")
    options["ssl"] = transport == "rediss"
    default_port = 26379 if topology == "sentinel" else 6379
    split_hosts = [urlsplit(f"//{host}") for host in hosts.split(",")]
    nodes = [(host.hostname or "localhost", host.port or default_port) for host in split_hosts]

    if topology == "sentinel" and service:
        sentinel_options = {key: value for key, value in options.items() if key.startswith("ssl")}
        for key in ("username", "password"):
            sentinel_options[key] = options.pop(f"sentinel_{key}", None)
        return Address("sentinel", nodes, service, options, sentinel_options)
    if topology == "cluster" and not options.pop("db", 0):
        return Address("cluster", nodes, options=options)
    if not topology and len(nodes) == 1:
        return Address("single", nodes, options=options)
    raise ValueError


def _options(url: str) -> dict[str, Any]:
    return {key: value for key, value in parse_url(url).items() if key != "connection_class"}
