"""How every kernel is compiled: serial, free of the GIL, and cached safely on disk."""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.extending import register_jitable

from cpit_xr.kernels.numba_internals import cache_in, config, lean_options, optimised_once

Function = TypeVar("Function", bound=Callable[..., Any])

_ALLOCATORS = {"empty", "empty_like", "zeros", "ones", "full", "copy", "flatnonzero"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, with exact floating-point semantics."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """Compile `function` with sums free to reorder, so that they vectorise. NaN stays NaN."""
    return _compile(function, fastmath={"reassoc", "contract"})


def fusing_kernel(function: Function) -> Function:
    """Compile `function` with a product and a sum free to fuse, for arithmetic on vectors.

    Were their sums free to reorder, the compiler would make one slow chain of them.
    """
    return _compile(function, fastmath={"contract"})


def inner_kernel(function: Function) -> Function:
    """Compile `function` as a part of the kernels that call it, and with their semantics."""
    return _as_part(function, forceinline=True)


def routine(function: Function) -> Function:
    """Compile `function` as a part of fusing kernels that is too long to copy into each place."""
    return _as_part(function, fastmath={"contract"})


def _as_part(function: Function, **options: Any) -> Function:
    options |= lean_options(counts_references=False) | optimised_once(is_part=True)
    return register_jitable(error_model="numpy", **options)(function)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # Counting references can cost more than a short loop does, and lengthens compilation.
    # Only a kernel that makes arrays needs it, and numba refuses one that is missed here.
    allocates = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    lean = lean_options(counts_references=allocates, wrapped=False)
    lean |= optimised_once(is_part=False)
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **lean)(function)
    if not config.DISABLE_JIT:
        # numba's cache would hand checked code to a run without checks, and the reverse.
        name = _fingerprint(function.__module__) + "-checked" * bool(config.BOUNDSCHECK)
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("cpit-xr")
        cache_in(dispatcher, Path(root, name), _without_collecting)
    return cast(Function, dispatcher)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the time of compiling."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _fingerprint(module: str) -> str:
    """Hash a kernel module with those that it imports, whose changes numba would not notice."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = re.findall(r"^from (cpit_xr\.kernels\.[\w.]+) import", source, flags=re.MULTILINE)
    whole = source + "".join(map(_fingerprint, imported))
    return hashlib.sha256(whole.encode()).hexdigest()[:16]
