"""Functions that only kernels call, and that allocate nothing."""

from typing import cast

import numba

from isocal_solvers._jit import Function

_BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def inner(function: Function, **options: object) -> Function:
    """Compile `function` for the kernels of its own module, with no entry point for Python."""
    return cast(Function, numba.njit(error_model="numpy", **_BARE, **options)(function))


def inlined(function: Function) -> Function:
    """Like `inner`, for the body of a hot loop: passing arrays to a call costs a dozen cycles."""
    return inner(function, forceinline=True)


def relaxed(function: Function) -> Function:
    """Like `inlined`, and free to reorder sums and fuse products, so that they vectorise."""
    return inner(function, forceinline=True, fastmath={"reassoc", "contract"})
