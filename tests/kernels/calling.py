import functools

import numba


@functools.cache
def called(part):
    """Return a function that Python can call, for one that only kernels can."""
    return numba.njit(error_model="numpy")(lambda *arguments: part(*arguments))
