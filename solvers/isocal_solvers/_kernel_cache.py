"""Numba's cache of compiled kernels, extended to folders that this process can only read.

Numba passes over a folder that it cannot write to, even if the kernels are there, as they are in
an image that runs under another user or with a read-only root. It has no public way to change
that, so this rests on `numba.core.caching`.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache

logger = logging.getLogger("isocal_solvers")


def _without_write_test(locator: type) -> type:
    return type(locator.__name__, (locator,), {"ensure_cache_path": lambda _: None})


class _FirstChoice(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = tuple(map(_without_write_test, CompileResultCacheImpl._locator_classes))


class _FirstChoiceCache(FunctionCache):  # type: ignore[misc]
    """NUMBA_CACHE_DIR, or else the source's `__pycache__`, whether or not it is writable."""

    _impl_class = _FirstChoice


class KernelCache(NullCache):  # type: ignore[misc]
    """Loads from Numba's first choice of folder, and then from the one in which it can save."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._readable: dict[str, FunctionCache] = {}
        self._writable: FunctionCache | None = None
        with suppress(RuntimeError):  # Numba's word for having found no folder.
            first = _FirstChoiceCache(function)
            self._readable[first.cache_path] = first
            self._writable = writable = FunctionCache(function)
            self._readable[writable.cache_path] = writable

    @property
    def cache_path(self) -> str | None:
        return next(iter(self._readable), None)

    def load_overload(self, signature: object, context: object) -> Any:
        for folder in self._readable.values():
            with suppress(OSError):
                if (compiled := folder.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        if self._writable is None:
            _warn_once("No cache folder is writable, so each process compiles its kernels again")
            return
        try:
            self._writable.save_overload(signature, compiled)
        except OSError as error:
            _warn_once(f"Compiled kernels could not be saved ({error.strerror})")
            return
        if numba.config.CACHE_DIR and self._writable.cache_path != self.cache_path:
            _warn_once("NUMBA_CACHE_DIR lacks kernels and is not writable, so they go elsewhere")


@cache
def _warn_once(trouble: str) -> None:
    logger.warning("%s; set NUMBA_CACHE_DIR to a folder that has them or can take them", trouble)
