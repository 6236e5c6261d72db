import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Set before gcsfs is imported, here and in every worker, so that it tries no host but ours.
os.environ["GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT"] = "false"
os.environ["NO_GCE_CHECK"] = "true"
os.environ["STORAGE_EMULATOR_HOST"] = "http://127.0.0.1:9"
os.environ["MPLBACKEND"] = "agg"

import cpit_xr  # noqa: F401  (registers the accessor)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real forecasts, which is not part of the repository."""
    folder = os.environ.get("CPIT_XR_DATA")
    if not folder:
        pytest.skip("set CPIT_XR_DATA to the folder of real forecasts")
    return Path(folder)
