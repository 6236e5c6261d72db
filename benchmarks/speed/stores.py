"""Wall time from Zarr to Zarr, against a job that only reads and writes."""

import shutil
import time

import dask
import numpy as np
import xarray as xr

import cpit_xr
from benchmarks.speed.measuring import LEVELS, Row, alternate, duration, lazy_pairs, third

FITS = {
    "global": {"bias": "global"},
    "GAM": {},
    "preset": {"preset": "continuous"},
}


def write_store(path, pairs):
    """Store pairs as archives do: one start a chunk, members first."""
    encoding = {name: {"chunks": (1, *array.shape[1:])} for name, array in pairs.items()}
    pairs.to_zarr(path, encoding=encoding, zarr_format=2)
    return path


def write(answer, output):
    cpit_xr.write_resumable(answer.to_dataset(name="quantiles"), output, overwrite=True)


def calibrate(store, output, **options):
    """Fit on two thirds of the store, and write 19 quantiles for the last third."""
    pairs = cpit_xr.open_dataset(store)
    model = pairs.cpit.fit(**options).compute()
    write(third(pairs, 2).cpit.predict(model).quantile(LEVELS), output)


def only_read_and_write(store, output):
    """Decode what `calibrate` does, and write as many values with the same writer."""
    pairs = cpit_xr.open_dataset(store)
    training = pairs.isel(time=slice(2 * (pairs.sizes["time"] // 3)))
    corners = (
        array.data.map_blocks(_corner, chunks=(1,) * array.ndim) for array in training.values()
    )
    dask.compute(*corners)
    write(third(pairs, 2).forecast.isel(member=slice(LEVELS.size)).transpose("member", ...), output)


def _corner(block):
    return block[(slice(1),) * block.ndim].copy()


def check(store, output, **options):
    cells = {"lat": [0, -1], "lon": [0]}
    pairs = xr.open_zarr(store, chunks=None).isel(cells).load()
    expected = third(pairs, 2).cpit.predict(pairs.cpit.fit(**options)).quantile(LEVELS)
    np.testing.assert_array_equal(xr.open_zarr(output).quantiles.isel(cells), expected)


def on_threads(n_threads, job, *arguments, **options):
    def run():
        with dask.config.set(scheduler="threads", num_workers=n_threads):
            job(*arguments, **options)

    return run


def rows(folder, side, n_cases, repeats):
    """Yield the ratios for a store of `side` by `side` cells."""
    pairs = lazy_pairs(side, side, n_cases)
    store, size = write_store(folder / "pairs.zarr", pairs), f"{pairs.forecast.nbytes / 1e9:.2g} GB"
    jobs = {"floor": on_threads(2, only_read_and_write, store, folder / "floor.zarr")}
    for name, options in FITS.items():
        jobs[name] = on_threads(2, calibrate, store, folder / f"{name}.zarr", **options)
    jobs["one core"] = on_threads(1, calibrate, store, folder / "global.zarr", bias="global")
    # The preset takes many times as long, so one run of it is precise enough.
    preset = jobs.pop("preset")
    seconds, _ = alternate(jobs, repeats, time.perf_counter)
    start = time.perf_counter()
    preset()
    seconds["preset"] = time.perf_counter() - start

    for name, options in FITS.items():
        check(store, folder / f"{name}.zarr", **options)
        detail = f"{duration(seconds[name])}; only reading and writing {duration(seconds['floor'])}"
        target = "<= 2" if name == "global" else ""
        yield Row(f"Zarr to Zarr, {size}, {name}", detail, seconds[name] / seconds["floor"], target)
    detail = f"{duration(seconds['global'])}; one core {duration(seconds['one core'])}"
    yield Row("Two cores against one", detail, seconds["one core"] / seconds["global"], ">= 1.7")
    shutil.rmtree(store)
