"""A synthetic WeatherBench 2 bucket, and loopback servers that hand it to gcsfs.

    write_replica(folder, starts=slice("2019-01", "2020-12"))
    with serve(folder) as server:
        pairs = open_weatherbench2(
            "total_precipitation_24hr",
            resolution="64x32",
            time=slice("2019-01", "2020-12"),
            storage_options=server.storage_options,
        )

Without a server, pass the folder that `write_replica` returns as `root=`. A test module gets the
fixtures with `pytest_plugins = ["tests.replica.fixtures"]`.
"""

from tests.replica.emulator import emulate
from tests.replica.server import serve
from tests.replica.stores import write_replica

__all__ = ["emulate", "serve", "write_replica"]
