"""Small synthetic Datasets for the tests of reading and writing."""

import numpy as np
import pandas as pd
import xarray as xr


def ensemble(times=12, seed=0):
    values = np.random.default_rng(seed).normal(size=(times, 4, 5)).astype("float32")
    return xr.Dataset(
        {"t2m": (("time", "member", "lat"), values, {"units": "K"})},
        coords={
            "time": pd.date_range("2020-01-01", periods=times),
            "member": np.arange(4),
            "lat": np.linspace(40, 50, 5),
        },
    )


def awkward():
    """Every type that a model or an output may hold."""
    rng = np.random.default_rng(1)
    return xr.Dataset(
        {
            "value": (("time", "station"), rng.normal(size=(7, 3)) * [1e-300, 1, np.nan]),
            "status": ("station", np.int8([0, 0, 3]), {"flag_meanings": "good bad"}),
            "count": (("lead", "station"), np.zeros((2, 3), "int64")),
            "wet": ("time", rng.random(7) > 0.5),
            "level": ((), np.float32(0.1)),
            "period": ("station", [1.5, 2.5, 3.0], {"units": "seconds"}),
        },
        coords={
            "time": xr.date_range("2001-02-27", periods=7, calendar="360_day", use_cftime=True),
            "station": ["Sylt", "Zürich", "a much longer name"],
            "owner": ("station", np.array(["x", "", "é"], dtype=object)),
            "lead": pd.to_timedelta(["90min", "36h"]),
            "issued": ("lead", pd.to_datetime(["2020-01-01T00:00:01", None])),
            "quantile": [0.1, 1 / 3],
            "crs": np.bytes_(b""),
        },
        attrs={"settings": '{"bias": "gam"}'},
    )
