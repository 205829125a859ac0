"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np

from isocal_solvers._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, without the GIL, and cache it where that is possible.

    Numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its
    own module. Division follows NumPy's rules, which spares a zero check on each one.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function)  # As `enable_caching` would with Numba's own.
    return cast(Function, compiled)


def _interpreted(function: Function) -> Function:
    """Leave `function` to Python, for a debugger. As when compiled, overflow and 1/0 are silent."""
    return np.errstate(all="ignore")(function)
