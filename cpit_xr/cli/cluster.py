"""Where a command computes: on threads, a local cluster, or a cluster that is already running."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import click


@dataclass(frozen=True)
class Cluster:
    """The choice that --workers, --threads, --memory-limit and --scheduler make."""

    workers: int | None = None
    threads: int | None = None
    memory_limit: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers or self.threads or self.memory_limit):
            raise click.UsageError(
                "--scheduler joins a running cluster, so it takes no --workers, --threads or "
                "--memory-limit"
            )
        if self.memory_limit and not self.workers:
            raise click.UsageError("--memory-limit is for each worker, so it needs --workers")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Make this the active dask scheduler. Enter it late, so that mistakes show at once."""
        import dask

        if not (self.workers or self.scheduler):
            with dask.config.set({"num_workers": self.threads} if self.threads else {}):
                yield
            return
        import distributed

        with contextlib.ExitStack() as stack:
            address = self.scheduler or stack.enter_context(self._local())
            stack.enter_context(distributed.Client(address))
            try:
                yield
            except distributed.KilledWorker as error:
                raise click.ClickException(
                    "workers died again and again, most likely for lack of memory; "
                    "give each more, or fewer threads"
                ) from error

    def _local(self) -> Any:
        from distributed import LocalCluster

        return LocalCluster(
            n_workers=self.workers,
            threads_per_worker=self.threads or 1,
            memory_limit=self.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler serves status pages, and warns if 8787 is taken.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
