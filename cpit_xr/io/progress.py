"""Compute on whichever dask scheduler is active, with a progress bar if one is wanted."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.base
import dask.system
import dask.threaded
from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"


def compute(collection: Any, *, progress: str | None = None) -> Any:
    """Compute a dask collection. `progress` is the label of the bar, or None for no bar."""
    scheduler = dask.base.get_scheduler(collections=[collection])
    client = getattr(scheduler, "__self__", None)
    style = {"desc": progress, "disable": progress is None, "bar_format": _BAR}
    if hasattr(client, "scheduler_info"):
        return _on_cluster(client, collection, style)
    with TqdmCallback(tqdm_class=tqdm, **style):
        if scheduler is not dask.threaded.get:
            return collection.compute()
        # After an error dask's own pool goes on writing behind the caller's back; ours is joined.
        threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        with ThreadPoolExecutor(threads) as pool:
            return collection.compute(pool=pool)


def _on_cluster(client: Any, collection: Any, style: dict[str, Any]) -> Any:
    import distributed

    running = client.persist(collection)
    futures: Sequence[Any] = distributed.futures_of(running)
    try:
        for future in tqdm(distributed.as_completed(futures), total=len(futures), **style):
            if future.status != "finished":
                future.result()
        return running.compute()
    except BaseException:
        client.cancel(futures)
        raise
