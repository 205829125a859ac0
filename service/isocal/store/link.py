"""The connection to Redis, whatever its topology."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import orjson
from redis import exceptions
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from isocal.errors import ServiceError, UnavailableError
from isocal.settings import Settings
from isocal.store.address import Address
from isocal.store.failures import REDIS_FAILURES, Failures
from isocal.store.keys import new_token, script_keys, shard_key
from isocal.store.scripts import load_script

Command = Sequence[str | bytes | int]
Reply = TypeVar("Reply")

_WORTH_RESENDING = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.AskError)
# A server that has become a replica refuses before it does anything, so resending is always safe.
_DEMOTED = (exceptions.ReadOnlyError, exceptions.MasterDownError)
_RECONNECT_SECONDS = 0.25
_CONNECTIONS = 64
# Redis refuses a script that may write whenever it would refuse a write. This one costs no sync.
_WRITE_PROBE = "#!lua flags=allow-oom\nreturn 1"


class Link:
    """Sends commands and scripts. Connects on first use, and again after any failure."""

    def __init__(self, address: Address, settings: Settings) -> None:
        self.address = address
        self.generation = 0  # Grows each time that all connections are given up.
        self._reconnected_at = -math.inf
        self.failures = Failures(address)
        self._timeout = settings.redis_timeout
        self._replicas = settings.wait_for_replicas
        self._free_connections = asyncio.Semaphore(_CONNECTIONS)
        self._transport: dict[str, Any] = {
            "socket_timeout": self._timeout,
            "socket_connect_timeout": self._timeout,
            "max_connections": 2 * _CONNECTIONS,
            "protocol": 2,
            # redis-py would resend anything, up to 10 times. `_send` decides that instead.
            "retry": Retry(NoBackoff(), 0),
        }
        self._options = self._transport | address.options
        self._direct: dict[tuple[str, int], Redis] = {}
        self._client = self._connect()

    async def script(
        self,
        script: str,
        name: str,
        blobs: Sequence[bytes] = (),
        *,
        replicated: bool = False,
        resend: bool = True,
        when_full: bool = False,
        **arguments: object,
    ) -> Any:
        """Run a Lua file on a model's keys.

        `replicated` waits for as many Redis replicas as the settings ask. A script that is not
        safe to run twice must say `resend=False`. `when_full` is for a call that leads to less
        memory in use, of a script whose other calls do not.
        """
        loaded, keys = load_script(script, when_full=when_full), script_keys(name)
        named = {key: value for key, value in arguments.items() if value is not None}
        tail: Command = (
            len(keys),
            *keys,
            orjson.dumps({"name": name, "token": new_token()} | named),
            *blobs,
        )

        async def run() -> Any:
            if replicated and self._replicas:
                return await self._run_replicated(keys[0], ("EVAL", loaded.source, *tail))
            try:
                return await self._execute(("EVALSHA", loaded.sha, *tail))
            except exceptions.NoScriptError:
                return await self._execute(("EVAL", loaded.source, *tail))

        return await self._send(run, resend=resend)

    async def read(self, *command: str | bytes | int) -> Any:
        return await self._send(lambda: self._execute(command))

    async def attempt(self, *command: str | bytes | int) -> Any:
        """Send a command once, and raise redis-py's own error."""
        return await self._execute(command)

    async def read_each(self, commands: Sequence[Command]) -> list[Any]:
        """Pipeline reads of one key each. One that fails gives its `ServiceError` for a reply."""
        replies: dict[int, Any] = {}

        async def read_together(positions: list[int]) -> None:
            try:
                answers = await self._send(lambda: self._pipeline(commands[i] for i in positions))
            except ServiceError as error:
                answers = [error] * len(positions)
            replies.update(zip(positions, answers, strict=True))

        # redis-py fails a whole pipeline if it cannot connect to one of the nodes in it.
        by_node = defaultdict(list)
        for position, (_, key, *_) in enumerate(commands):
            by_node[self._node_of(str(key))].append(position)
        await asyncio.gather(*map(read_together, by_node.values()))
        return [replies[position] for position in range(len(commands))]

    async def read_all(self, commands: Sequence[Command]) -> list[Any]:
        """Pipeline reads that must all succeed."""
        replies = await self.read_each(commands)
        for reply in replies:
            if isinstance(reply, ServiceError):
                raise reply
        return replies

    async def check_writable(self) -> None:
        """Raise if the store would refuse any write, even one that frees memory."""
        if self.address.topology != "cluster":  # There, one node does not speak for the others.
            await self.read("EVAL", _WRITE_PROBE, 1, shard_key(0, "names"))

    async def reconnect(self) -> None:
        """Give up every connection, because the address may now lead to another server.

        Sentinel and Cluster clients find the new primary by themselves.
        """
        if self.address.topology != "single":
            return
        self.generation += 1
        self._reconnected_at = time.monotonic()
        stale = self._direct.pop(self.address.nodes[0]).connection_pool
        self._client = self._connect()
        await stale.update_active_connections_for_reconnect()  # type: ignore[no-untyped-call]
        with suppress(*REDIS_FAILURES):
            await stale.disconnect(inuse_connections=False)

    async def primaries(self) -> list[Redis]:
        """A plain client for each server that takes writes."""
        if not isinstance(self._client, RedisCluster):
            return [self._client]
        await self._client.initialize()
        return [self._client_of(node.host, int(node.port)) for node in self._client.get_primaries()]

    async def close(self) -> None:
        for client in (self._client, *self._direct.values()):
            await client.aclose()

    def _connect(self) -> Redis | RedisCluster:
        address = self.address
        if address.topology == "cluster":
            nodes = [ClusterNode(host, port) for host, port in address.nodes]
            return RedisCluster(
                startup_nodes=nodes,
                # The URL's names still lead to the cluster when every node's address has changed.
                dynamic_startup_nodes=False,
                require_full_coverage=False,
                **self._options,
            )
        if address.topology == "sentinel":
            # Sentinels are asked in turn, and silent ones must not use up the command's time.
            quick = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), self._timeout / 3)
            sentinel_options = self._transport | quick | address.sentinel_options
            sentinel = Sentinel(address.nodes, sentinel_kwargs=sentinel_options, **self._options)
            self._direct.update(zip(address.nodes, sentinel.sentinels, strict=True))
            primary: Redis = sentinel.master_for(address.service)
            return primary
        return self._client_of(*address.nodes[0])

    def _client_of(self, host: str, port: int) -> Redis:
        if (host, port) not in self._direct:
            self._direct[host, port] = Redis(host=host, port=port, **self._options)
        return self._direct[host, port]

    async def _execute(self, command: Command) -> Any:
        client: Any = self._client
        try:
            return await client.execute_command(*command)
        except AttributeError as error:
            if not isinstance(client, RedisCluster):
                raise
            # So redis-py fails while a node that it does not yet know receives its first slot.
            raise exceptions.TryAgainError("the slot is moving") from error

    async def _pipeline(self, commands: Iterable[Command]) -> list[Any]:
        pipeline: Any = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        replies = await pipeline.execute(raise_on_error=False)
        return [
            self.failures.explain(reply) if isinstance(reply, Exception) else reply
            for reply in replies
        ]

    def _node_of(self, key: str) -> tuple[str, int] | None:
        """The cluster's primary for `key`, as last seen."""
        if isinstance(self._client, RedisCluster):
            with suppress(exceptions.SlotNotCoveredError):
                node: Any = self._client.get_node_from_key(key)
                return node.host, node.port
        return None

    async def _run_replicated(self, key: str, command: Command) -> Any:
        """WAIT covers the writes of its own connection, so the two go as one pipeline."""
        primary: Any = self._client
        if isinstance(primary, RedisCluster):
            await self._execute(("EXISTS", key))  # Follows a moved slot, as a direct client cannot.
            node: Any = primary.get_node_from_key(key)
            primary = self._client_of(node.host, node.port)
        pipeline = primary.pipeline(transaction=False)
        pipeline.execute_command(*command).wait(self._replicas, int(500 * self._timeout) or 1)
        reply, replicas = await pipeline.execute(raise_on_error=False)
        for outcome in (reply, replicas):
            if isinstance(outcome, Exception):
                raise outcome
        if replicas < self._replicas:
            raise UnavailableError(
                f"only {replicas} of {self._replicas} Redis replicas confirmed the write; "
                "retry, with the same Idempotency-Key if it was a batch"
            )
        return reply

    async def _send(self, run: Callable[[], Awaitable[Reply]], *, resend: bool = True) -> Reply:
        try:
            async with asyncio.timeout(2 * self._timeout), self._free_connections:
                try:
                    return await run()
                except _DEMOTED:
                    if time.monotonic() - self._reconnected_at > _RECONNECT_SECONDS:
                        await self.reconnect()
                except _WORTH_RESENDING:
                    if not resend:
                        raise
                return await run()
        except REDIS_FAILURES as error:
            raise self.failures.explain(error) from error
