import numpy as np
import pytest
import xarray as xr

from cpit_xr.spatial.cropping import crop
from cpit_xr.spatial.reduction import regional_mean
from cpit_xr.spatial.region import Region
from tests.laziness import nothing_computes
from tests.spatial.fields import empty_grid, global_pairs


def test_a_crop_across_the_seam_ascends_from_west_to_east():
    pairs = global_pairs()
    with nothing_computes():
        found = crop(pairs.chunk(time=2), "europe")
    assert found.longitude.values.tolist() == [-10, 0, 10, 20, 30, 40]
    expected = pairs.sel(latitude=[40, 50, 60, 70], longitude=[350, 0, 10, 20, 30, 40])
    np.testing.assert_array_equal(found.forecast, expected.forecast)
    assert found.forecast.attrs == {"units": "mm"}


def test_a_crop_across_the_date_line():
    grid = empty_grid([0, 10], np.arange(-180, 180, 10))
    found = crop(grid + grid.longitude, Region(lon=(170, -170)))
    assert found.longitude.values.tolist() == [170, 180, 190]
    assert found[0].values.tolist() == [170, -180, -170]


@pytest.mark.parametrize(
    ("name", "selection"),
    [
        ("north-america", {"latitude": slice(25, 60), "longitude": slice(240, 285)}),
        ("tropics", {"latitude": slice(-20, 20)}),
    ],
)
def test_any_other_crop_is_a_plain_selection(name, selection):
    pairs = global_pairs()
    xr.testing.assert_identical(crop(pairs, name).drop_vars("cell_area"), pairs.sel(selection))


def test_cells_keep_their_areas_on_an_uneven_grid():
    grid = empty_grid([0, 5, 30, 34, 70], [0, 3, 10, 40])
    field = grid.copy(data=np.random.default_rng(0).normal(size=grid.shape))
    region = Region(lat=(5, 34), lon=(3, 10))
    xr.testing.assert_allclose(regional_mean(crop(field, region)), regional_mean(field, region))
    assert crop(global_pairs(), "global").cell_area.sum() == pytest.approx(5.1e14, rel=1e-3)


def test_points_outside_are_dropped():
    coords = {"lat": ("site", [50, 10, 60, 40]), "lon": ("site", [0, 0, 100, 355])}
    for dim in ("site", "cell"):
        field = xr.DataArray([1, 2, 3, 4], coords, "site").rename(site=dim)
        xr.testing.assert_identical(crop(field, "europe"), field[[0, 3]])
