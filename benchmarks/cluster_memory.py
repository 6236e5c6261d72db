"""Fit and predict a store much larger than the memory of the two workers that read it.

    python -m benchmarks.cluster_memory --gigabytes 8

The store is synthetic, and chunked by single initialisations as archives are. Every cell gets its
own GAM. The run fails if a worker restarts, or if sampled cells differ from a fit in memory.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import distributed
import numpy as np
import xarray as xr

import cpit_xr
from cpit_xr.cli.cluster import Cluster

N_TIME, N_MEMBER = 3652, 50
LEVELS = np.arange(1, 20) / 20


def write_store(path: Path, gigabytes: float) -> None:
    side = math.ceil(math.sqrt(gigabytes * 1e9 / (N_TIME * N_MEMBER * 4)))
    pairs = cpit_xr.synthetic_pairs(n_time=N_TIME, n_member=N_MEMBER, n_lat=side, n_lon=side)
    encoding = {name: {"chunks": (1, *array.shape[1:])} for name, array in pairs.items()}
    pairs.to_zarr(path, encoding=encoding, zarr_format=2)
    print(f"Synthetic store: {pairs.forecast.nbytes / 1e9:.2f} GB, {side * side:,} cells")


def peak_gigabytes() -> float:
    # On Linux the peak in getrusage is inherited from the parent; this one is the process's own.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


@contextlib.contextmanager
def timed(step: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    peaks = distributed.get_client().run(peak_gigabytes).values()
    print(
        f"{step}: {time.perf_counter() - start:.0f} s; "
        f"peak memory of the workers so far {' and '.join(f'{peak:.2f}' for peak in peaks)} GB"
    )


def calibrate(pairs: xr.Dataset, output: Path, one_graph: bool) -> None:
    model = pairs.cpit.split().cpit.fit()
    if not one_graph:
        with timed("Fit"):
            model = model.compute()
    with timed("Fit and predict" if one_graph else "Predict"):
        quantiles = pairs.cpit.predict(model).quantile(LEVELS)
        cpit_xr.write_resumable(quantiles.to_dataset(name="quantiles"), output)


def check_some_cells(store: Path, output: Path) -> None:
    cells = {"lat": [0, -1], "lon": [1, -2]}
    pairs = xr.open_zarr(store, chunks=None).isel(cells).load()
    expected = pairs.cpit.predict(pairs.cpit.split().cpit.fit()).quantile(LEVELS)
    xr.testing.assert_equal(xr.open_zarr(output, chunks=None).quantiles.isel(cells), expected)
    print("Four cells fitted alone in memory give identical quantiles")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=8, help="the size of the ensemble")
    parser.add_argument("--memory-limit", default="1.5GB", help="for each of the two workers")
    parser.add_argument("--folder", help="where the temporary stores go")
    parser.add_argument("--stored-chunks", action="store_true", help="one task an initialisation")
    parser.add_argument("--one-graph", action="store_true", help="predict from the lazy model")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        store, output = Path(folder, "pairs.zarr"), Path(folder, "quantiles.zarr")
        write_store(store, options.gigabytes)
        pairs = xr.open_zarr(store) if options.stored_chunks else cpit_xr.open_dataset(store)
        with Cluster(workers=2, memory_limit=options.memory_limit).running():
            client = distributed.get_client()
            workers = set(client.nthreads())
            calibrate(pairs, output, options.one_graph)
            restarted = len(workers - set(client.nthreads()))
        print(f"Workers that restarted: {restarted}")
        check_some_cells(store, output)
    sys.exit(restarted)


if __name__ == "__main__":
    main()
