"""Keeping freed memory for the next batch. Only glibc's allocator needs this.

It hands large blocks back to the system as they are freed, and each large batch then spends a
quarter of its time on page faults.
"""

import ctypes
import platform

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # As malloc.h numbers them.
_LARGEST_KEPT_BLOCK = 2**25  # The most that glibc allows.


def keep_freed_memory(most_bytes: int) -> None:
    if _GLIBC:
        _GLIBC.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BLOCK)
        _GLIBC.mallopt(_TRIM_THRESHOLD, most_bytes)


def release_freed_memory() -> None:
    if _GLIBC:
        _GLIBC.malloc_trim(0)
