"""The models that this process serves from memory."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from isocal.engine.coalescer import Coalescer
from isocal.engine.serving.siblings import Marks
from isocal.engine.serving.version import Version
from isocal.errors import DamagedRecordError, UnavailableError, UnknownModelError
from isocal.store.curves import load_snapshot
from isocal.store.link import Link
from isocal.store.meta import Meta

logger = logging.getLogger(__name__)

_OLDER_VERSIONS = 4
_RECHECK_SECONDS = 0.25


@dataclass(slots=True)
class Served:
    """A model as this process last saw it."""

    meta: Meta
    stamp: bytes
    mark: int
    current: Version | None  # The last good version; `None` if the first one loaded was damaged.
    damage: str = ""
    older: dict[int, Version] = field(default_factory=dict)
    size: int = 0


class CurveCache:
    """Holds the most recently used models that fit in `capacity` bytes."""

    def __init__(self, link: Link, capacity: int, marks: Marks | None) -> None:
        self._link, self._capacity, self._marks = link, capacity, marks
        self._models: OrderedDict[str, Served] = OrderedDict()
        self._size = 0
        self._reloads: Coalescer[None, Served] = Coalescer(self._reload)
        self._changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    @property
    def names(self) -> list[str]:
        return list(self._models)

    @property
    def size(self) -> int:
        return self._size

    async def get(self, name: str) -> Served:
        """The model, with no call to Redis once it is loaded."""
        served = self._models.get(name)
        if served is None:
            return await self.reload(name)
        self._models.move_to_end(name)
        if self._marks and served.mark != (mark := self._marks.read(name)):
            with suppress(UnavailableError, DamagedRecordError, TimeoutError):
                return await asyncio.wait_for(asyncio.shield(self.reload(name)), _RECHECK_SECONDS)
            served.mark = mark  # The store is in trouble, and predictions must not wait for it.
        return served

    def reload(self, name: str) -> asyncio.Future[Served]:
        """The model as the store has it now."""
        return self._reloads.submit(name, None)

    async def version(self, name: str, served: Served, number: int | None) -> Version:
        """The version with that number, or the one being served."""
        if served.current is not None and number in (None, served.current.number):
            return served.current
        if number is None:
            raise DamagedRecordError(served.damage)
        if number in served.older:
            return served.older[number]
        version = await Version.load(await load_snapshot(self._link, name, version=number))
        if self._models.get(name) is served:
            served.older = dict([*served.older.items(), (number, version)][-_OLDER_VERSIONS:])
            self._store(name, served)
        return version

    def hear(self, name: str, stamp: bytes | None) -> None:
        """Reload a model in the background, if it is held here under another stamp."""
        served = self._models.get(name)
        outdated = self._reloads.is_running(name) if served is None else served.stamp != stamp
        if outdated and not self._reloads.is_waiting(name):
            self.reload(name)

    def tell_siblings(self, name: str) -> None:
        if self._marks:
            self._marks.change(name)

    async def wait_until(
        self, name: str, condition: Callable[[Served], bool], seconds: float
    ) -> Served | None:
        """The model once it meets `condition`, or `None` if that takes longer than `seconds`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                served = None
                while True:
                    changed = self._changes.setdefault(name, asyncio.Event())
                    with suppress(UnavailableError):
                        served = served or await self.reload(name)
                        if condition(served):
                            return served
                    # The event is set by the reload above too, which costs one idle turn.
                    served = None
                    with suppress(TimeoutError):
                        await asyncio.wait_for(changed.wait(), _RECHECK_SECONDS)
                        served = self._models.get(name)
        return None

    async def _reload(self, name: str, requests: list[None]) -> list[Served]:
        previous, mark = self._models.get(name), self._marks.read(name) if self._marks else 0
        held = previous.current if previous else None
        identity = (held.number, held.token) if held else None
        try:
            snapshot = await load_snapshot(self._link, name, held=identity)
        except UnknownModelError:
            self._store(name, None)
            raise

        served = Served(snapshot.meta, snapshot.stamp, mark, None)
        if previous and previous.meta.incarnation == snapshot.meta.incarnation:
            served.current = held
        if previous and snapshot.incremental:  # Otherwise their numbers may have been used again.
            served.older = {
                number: version
                for number, version in previous.older.items()
                if b"%d" % number in snapshot.kept_versions
            }
        try:
            served.current = await Version.load(snapshot, held)
        except DamagedRecordError as error:
            served.damage = str(error)
            logger.error("A curve is damaged", extra={"model": name, "reason": served.damage})
        self._store(name, served)
        return [served] * len(requests)

    def _store(self, name: str, served: Served | None) -> None:
        if replaced := self._models.get(name):
            self._size -= replaced.size
        if served is None:
            self._models.pop(name, None)
        else:
            versions = [served.current or Version(0, ""), *served.older.values()]
            served.size = sum(version.size for version in versions)
            self._size += served.size
            self._models[name] = served
        while self._size > self._capacity and len(self._models) > 1:
            self._size -= self._models.popitem(last=False)[1].size
        if changed := self._changes.pop(name, None):
            changed.set()
