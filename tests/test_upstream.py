"""The private parts of other packages that are used, and what happens when one of them goes."""

import asyncio
import contextlib
import re
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr
from gcsfs.core import GCSFileSystem

import cpit_xr
from cpit_xr.execution import dask_internals
from cpit_xr.io.zarr_internals import on_zarrs_loop
from cpit_xr.kernels import numba_internals
from cpit_xr.kernels.compile import kernel
from cpit_xr.kernels.hashing import uniform
from tests.pairs import faulty


def test_dask_has_task_spec_convert_legacy_graph():
    assert dask_internals.as_task_objects is not None


def test_dasks_task_takes_data_producer():
    assert dask_internals.AS_READ


def test_zarr_has_core_sync_sync():
    from zarr.core.sync import sync

    assert sync(asyncio.sleep(0, "done")) == "done"


def test_gcsfs_has_the_coroutines_cp_file_and_set_session():
    assert asyncio.iscoroutinefunction(GCSFileSystem._cp_file)
    assert asyncio.iscoroutinefunction(GCSFileSystem._set_session)


def test_numba_has_the_options_nrt_and_no_cfunc_wrapper():
    options = numba_internals.lean_options(counts_references=False, wrapped=False)
    assert options.keys() == {"_nrt", "no_cfunc_wrapper"}


def test_numba_has_the_compiler_lock_and_dispatcher_compile_and_enable_caching(tmp_path):
    entered = []

    def alone():
        entered.append(True)
        return contextlib.nullcontext()

    numba_internals.cache_in(compiled := numba.njit(doubled), tmp_path, alone)
    assert compiled(2) == 4
    assert entered
    assert list(tmp_path.rglob("*.nbc"))


def test_numba_lets_a_part_go_without_machine_code_of_its_own():
    part = numba.njit(
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **numba_internals.optimised_once(is_part=True),
    )(doubled)
    assert numba.njit(lambda x: part(x) + 1)(2) == 5
    (compiled,) = part.overloads.values()
    assert not compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def doubled(x):
    return 2 * x


def test_a_fit_and_prediction_in_one_graph_need_no_private_part_of_dask(monkeypatch):
    def mean(pairs):
        return pairs.cpit.predict(pairs.cpit.fit(bias="global")).mean()

    monkeypatch.setattr(dask_internals, "as_task_objects", None)
    xr.testing.assert_equal(mean(faulty().chunk(time=50)).compute(), mean(faulty()))


def test_zarrs_loop_is_found_without_its_private_module(monkeypatch):
    async def loop():
        return asyncio.get_running_loop()

    usual = on_zarrs_loop(loop())
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    assert on_zarrs_loop(loop()) is usual


def test_kernels_compile_without_numbas_private_parts(monkeypatch):
    keys = np.arange(3, dtype=np.uint64)
    with monkeypatch.context() as patch:
        for module in ("numba.core.cpu", "numba.core.compiler_lock"):
            patch.setitem(sys.modules, module, None)
        plain = kernel(uniform.py_func)
    assert "_nrt" not in plain.targetoptions
    np.testing.assert_array_equal(plain(keys, np.uint64(0)), uniform(keys, np.uint64(0)))


@pytest.mark.parametrize("private", ["dask._task_spec", "zarr.core", "numba.core", "gcsfs"])
def test_each_is_imported_by_one_module_alone(private):
    sources = Path(cpit_xr.__file__).parent.rglob("*.py")
    pattern = re.compile(rf"^ *(from|import) {private}\b", re.MULTILINE)
    assert len([file for file in sources if pattern.search(file.read_text("utf-8"))]) == 1
