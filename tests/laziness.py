"""A guard against computing data while a graph is built."""

import contextlib

import dask


@contextlib.contextmanager
def nothing_computes():
    """Fail if dask computes anything inside the block."""

    def refuse(graph, keys, **options):
        raise AssertionError(f"building a graph computed {keys}")

    with dask.config.set(scheduler=refuse):
        yield
