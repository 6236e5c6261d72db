import matplotlib.pyplot as plt
import numpy as np
import pytest

import cpit_xr


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="package")
def pairs():
    """Synthetic temperatures, never observed in the south-western cell."""
    made = cpit_xr.synthetic_pairs(n_time=400, n_member=8, n_lat=3, n_lon=4).load()
    made["observed"][:, 0, 0] = np.nan
    return made


@pytest.fixture(scope="package")
def model(pairs):
    return pairs.cpit.fit(bias="global")


@pytest.fixture(scope="package")
def both(pairs, model):
    return {"raw": pairs.cpit.predict(), "calibrated": pairs.cpit.predict(model)}
