"""Turn a path or a URL into a Zarr store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zarr.abc.store import Store

_PATIENCE_SECONDS = 60


def zarr_store(
    url: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None = None,
    read_only: bool = True,
) -> Store:
    """Return a store that can be sent to dask workers. Nothing is read or created yet.

    Parameters
    ----------
    url
        A local path, a ``gs://`` URL, or any other URL that fsspec knows.
    storage_options
        Passed to the file system, and ignored for a local path. For ``gs://``, gcsfs finds the
        user's credentials unless ``token`` is given, and a numeric ``requests_timeout`` is the
        seconds of silence after which a request is tried again (default 60).
    read_only
        Whether the store refuses writes.
    """
    # Imported here, as gcsfs is below, to keep `import cpit_xr` quick.
    from zarr.storage import LocalStore

    from cpit_xr.io.cloud_store import CloudStore

    options = dict(storage_options or {})
    protocol, _, path = os.fspath(url).rpartition("://")
    if protocol in ("", "file"):
        # Absolute, because a worker may run in another folder.
        return LocalStore(Path(path).expanduser().absolute(), read_only=read_only)
    if protocol in ("gs", "gcs"):
        return CloudStore(_google_storage(options), read_only=read_only, path=path.rstrip("/"))
    return CloudStore.from_url(os.fspath(url), options, read_only=read_only)


def _google_storage(options: dict[str, Any]) -> Any:
    import aiohttp

    # The class that fsspec registers asks about the bucket over gRPC, which can hang for a minute.
    from gcsfs.core import GCSFileSystem

    # gcsfs waits for ever by default, and retries a silent socket but not a total timeout.
    timeout = options.get("requests_timeout", _PATIENCE_SECONDS)
    if isinstance(timeout, int | float):
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=timeout, sock_read=timeout)
    return GCSFileSystem(**{**options, "requests_timeout": timeout, "asynchronous": True})
