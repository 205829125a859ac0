"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, without the GIL, and cache it where that is possible.

    Numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its
    own module. Division follows NumPy's rules, which spares a zero check on each one.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # No cache folder is writable: each process compiles for itself.
        compiled.enable_caching()
    return cast(Function, compiled)


def _interpreted(function: Function) -> Function:
    """Leave `function` to Python, for a debugger. As when compiled, overflow and 1/0 are silent."""
    return np.errstate(all="ignore")(function)
