import numpy as np
import pytest
import xarray as xr
from scipy import stats

from cpit_xr.verification.uniformity import MOST_TO_SORT, mean_squared_departure

SHAPES = {
    "uniform": lambda u: u,
    "skewed": lambda u: u**1.1,
    "steps": lambda u: np.floor(u * 51) / 50,
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("size", "tolerance"), [(999, 1e-10), (MOST_TO_SORT + 1, 1e-3)])
def test_the_distance_is_scipys_whether_sorted_or_streamed(shape, size, tolerance):
    records = np.zeros(size, [("pit", "f8"), ("weight", "f8"), ("group", "i2")])
    records["pit"], records["weight"] = shape(np.random.default_rng(0).random(size)), 1
    chunked = xr.Variable("time", records).chunk(time=size // 3)
    found = size * mean_squared_departure(chunked, ["time"], {}).values
    expected = stats.cramervonmises(records["pit"], "uniform").statistic
    assert found == pytest.approx(expected, rel=tolerance)
