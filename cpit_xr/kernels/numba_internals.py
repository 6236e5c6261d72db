"""The private parts of numba that are used. Without them, kernels compile or run more slowly."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage, parse_assembly

config: Any = numba.config
_DIGEST_BYTES = 32


def lean_options(*, counts_references: bool, wrapped: bool = True) -> dict[str, Any]:
    """Return the options that spare a kernel reference counts, and a wrapper for C callers."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    wanted = {"_nrt": counts_references} | ({} if wrapped else {"no_cfunc_wrapper": True})
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


@functools.cache
def optimised_once(*, is_part: bool) -> dict[str, Any]:
    """Return the options under which a kernel and its parts go through LLVM together, and once.

    numba would optimise and assemble each part alone, and again within each function above it.
    """
    try:
        from numba.core.codegen import JITCodeLibrary
        from numba.core.compiler import Compiler

        linking = JITCodeLibrary._get_module_for_linking.__code__.co_names
    except (ImportError, AttributeError):
        return {}
    if not {"_shared_module", "_final_module"} <= set(linking):
        return {}

    class Whole(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

    class Part(Whole):
        _final_module: Any

        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("optsize")  # Its loops are vectors already.
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            """Keep the code for the callers, and assemble only the variables that numba sets."""
            self._shared_module = module = self._final_module
            for function in module.functions:
                if function.linkage == Linkage.external and not function.is_declaration:
                    function.linkage = Linkage.linkonce_odr
            variables = [str(v) for v in module.global_variables if v.linkage == Linkage.common]
            self._final_module = parse_assembly("\n".join(variables))

    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            codegen, library = self.state.targetctx.codegen(), Part if is_part else Whole
            self.state.library = library(codegen, function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return {"pipeline_class": Pipeline}


def cache_in(
    dispatcher: Any, folder: Path, around: Callable[[], contextlib.AbstractContextManager[None]]
) -> None:
    """Cache a kernel in `folder`, and compile it within `around()`, if numba has the means."""
    try:
        from numba.core.compiler_lock import global_compiler_lock

        compile_signature, enable_caching = dispatcher.compile, dispatcher.enable_caching
    except (ImportError, AttributeError):
        return

    def compile_within(signature: Any) -> Any:
        with global_compiler_lock, around():
            return compile_signature(signature)

    dispatcher.compile = compile_within
    uncached, usual, config.CACHE_DIR = dispatcher._cache, config.CACHE_DIR, str(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        enable_caching()
        cache = dispatcher._cache
        stamp = numba.__version__, cache._cache_file._source_stamp
        cache._cache_file = _Entries(folder, cache._impl.filename_base, stamp)
        cache.load_overload = _or_none(cache.load_overload)
        cache.save_overload = _or_none(cache.save_overload)
    except (OSError, RuntimeError, AttributeError):
        dispatcher._cache = uncached
    finally:
        config.CACHE_DIR = usual


@dataclass(frozen=True)
class _Entries:
    """A kernel's compiled code, in one checked file for each signature.

    numba numbers its files through an index, so two processes without a lock can store different
    signatures under one name. A lock would be a way to hang; these names need none.
    """

    folder: Path
    name: str
    stamp: Any

    def load(self, key: Any) -> Any:
        contents = self._file(key).read_bytes()
        if hashlib.sha256(contents[_DIGEST_BYTES:]).digest() != contents[:_DIGEST_BYTES]:
            return None
        stamp, stored_key, code = pickle.loads(contents[_DIGEST_BYTES:])
        return code if (stamp, stored_key) == (self.stamp, key) else None

    def save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        contents, draft = dumps((self.stamp, key, code)), self.folder / uuid.uuid4().hex
        try:
            draft.write_bytes(hashlib.sha256(contents).digest() + contents)
            draft.replace(self._file(key))
        finally:
            draft.unlink(missing_ok=True)

    def _file(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((self.stamp, key)).encode()).hexdigest()[:16]
        return self.folder / f"{self.name}.{digest}.nbc"


def _or_none(use_cache: Callable[..., Any]) -> Callable[..., Any]:
    """Turn any failure of the cache, such as a full disk, into a miss."""

    def attempt(*arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return use_cache(*arguments)
        return None

    return attempt
