"""Compiled loops: arrays in, arrays out, with no xarray and no dask."""
