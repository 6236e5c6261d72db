"""How time and memory grow with the data, and what starting up costs."""

import math
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.cluster_memory import peak_gigabytes
from benchmarks.speed import stores
from benchmarks.speed.measuring import LEVELS, Row, alternate, duration, lazy_pairs, third

_IMPORT = """
import time, xarray
start = time.perf_counter()
import cpit_xr
print(time.perf_counter() - start)
"""
_STATION_FIT = """
import sys, time, xarray
pairs = xarray.load_dataset(sys.argv[1])
start = time.perf_counter()
import cpit_xr
pairs.cpit.fit()
print(time.perf_counter() - start)
"""


def time_and_memory(store, repeats):
    job = stores.on_cores(2, stores.calibrate, store, store.with_name("out.zarr"), bias="global")
    return alternate({"job": job}, repeats, time.perf_counter)[0]["job"], peak_gigabytes()


def in_new_process(function, *arguments):
    """Peak memory never falls, so each size needs a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def growth(folder, side, n_cases, repeats):
    sizes = {
        "base": (side, side, n_cases),
        "cases": (side, side, 10 * n_cases),
        "cells": (10 * side, side, n_cases),
    }
    found = {}
    for name, size in sizes.items():
        store = stores.write_store(folder / "growing.zarr", lazy_pairs(*size))
        found[name] = in_new_process(time_and_memory, store, repeats)
        shutil.rmtree(store)
    seconds, memory = found.pop("base")
    for name, (more_seconds, more_memory) in found.items():
        detail = f"{duration(more_seconds)} against {duration(seconds)}"
        yield Row(f"Ten times the {name}: time", detail, more_seconds / seconds, "<= 11")
        detail = f"{more_memory:.2f} GB against {memory:.2f} GB"
        yield Row(f"Ten times the {name}: peak memory", detail, more_memory / memory, "<= 2")


def members(side, n_cases, repeats):
    def job(pairs):
        return lambda: third(pairs, 2).cpit.predict(pairs.cpit.fit(bias="global")).quantile(LEVELS)

    jobs = {m: job(lazy_pairs(side, side, n_cases, m).compute()) for m in (50, 1000)}
    seconds, _ = alternate(jobs, repeats)
    law = 1000 * math.log(1000) / (50 * math.log(50))
    return Row(
        "1,000 members against 50: time", f"m log m gives {law:.0f}", seconds[1000] / seconds[50]
    )


def seconds_of(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return float(subprocess.check_output(command, env=os.environ | environment))


def start_up(folder, repeats):
    lazy_pairs(1, 1).squeeze().to_netcdf(station := folder / "station.nc")
    imports = statistics.median(seconds_of(_IMPORT) for _ in range(repeats))
    yield Row("import cpit_xr after xarray, seconds", "", imports, "< 0.3")
    cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    yield Row(
        "First station fit, seconds",
        "with compilation",
        seconds_of(_STATION_FIT, station, **cache),
        "< 15",
    )
    later = statistics.median(seconds_of(_STATION_FIT, station, **cache) for _ in range(repeats))
    yield Row("The same in a later process, seconds", "", later, "< 3")
