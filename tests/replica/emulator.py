"""gcp-storage-emulator on loopback: an independent server, which also accepts writes."""

import contextlib
import socket
from pathlib import Path


@contextlib.contextmanager
def emulate(bucket="weatherbench2", folder=None):
    """Run the emulator with one bucket, and yield the storage options that reach it.

    The bucket starts with the files in `folder / bucket`, if a folder is given.
    """
    from gcp_storage_emulator.server import create_server
    from gcsfs.core import GCSFileSystem

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = {"token": "anon", "endpoint_url": f"http://127.0.0.1:{port}"}
    with create_server("127.0.0.1", port, in_memory=True, default_bucket=bucket):
        uploader = GCSFileSystem(**options, requests_timeout=60)
        for file in Path(folder, bucket).rglob("*") if folder else ():
            if file.is_file():
                uploader.pipe_file(file.relative_to(folder).as_posix(), file.read_bytes())
        yield options
