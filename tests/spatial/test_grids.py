import numpy as np
import pyproj
import pytest
import xarray as xr

from cpit_xr.spatial.cropping import crop
from cpit_xr.spatial.grids import grid_of
from cpit_xr.spatial.reduction import reduce, regional_mean
from cpit_xr.spatial.region import Region, as_dataset
from cpit_xr.spatial.targets import Point
from tests.spatial.fields import empty_grid, global_pairs, weatherbench2_grid


def areas(data):
    return grid_of(as_dataset(data)).area


def value_at(data, lat, lon):
    return reduce(data, {"point": Point(lat, lon)}).isel(target=0)


def sine(degrees):
    return np.sin(np.deg2rad(degrees))


def reduced_grid():
    """Rows at Gaussian latitudes, with fewer cells near the poles, in a shuffled list."""
    nodes, quadrature = np.polynomial.legendre.leggauss(24)
    counts = 8 + 4 * np.minimum(np.arange(24), np.arange(24)[::-1])
    order = np.random.default_rng(0).permutation(counts.sum())
    coords = {
        "latitude": ("values", np.repeat(np.rad2deg(np.arcsin(nodes)), counts)[order]),
        "longitude": ("values", np.concatenate([np.arange(n) * 360 / n for n in counts])[order]),
    }
    field = xr.DataArray(np.arange(order.size, dtype=float), coords, "values")
    return field, np.repeat(2 * np.pi * quadrature / counts, counts)[order]


def test_pole_rows_are_caps_and_the_cells_cover_the_sphere():
    found = areas(weatherbench2_grid())
    assert found.sum() == pytest.approx(4 * np.pi)
    assert found[0].sum() == pytest.approx(2 * np.pi * (1 - sine(89.25)))


def test_uneven_descending_axes_have_edges_midway():
    found = areas(empty_grid([50, 20, 10, 0], [350, 0, 30]))
    bands = -np.diff(sine([65, 35, 15, 5, -5]))
    np.testing.assert_allclose(found, np.outer(bands, np.deg2rad([10, 20, 30])))


def test_rows_beside_a_cut_or_a_hole_keep_their_area():
    grid = weatherbench2_grid()
    rows, columns = np.r_[20:30, 100:120], np.r_[0:10, 80:90, 230:240]
    np.testing.assert_allclose(areas(grid[rows, columns]), areas(grid)[np.ix_(rows, columns)])


def test_a_repeated_meridian_counts_once():
    found = areas(empty_grid([-45, 45], [-180, -90, 0, 90, 180]))
    np.testing.assert_allclose(found[0], np.pi / 2 * np.array([0.5, 1, 1, 1, 0.5]))


def test_a_single_row_is_a_grid():
    row = global_pairs().observed.sel(latitude=40)
    np.testing.assert_allclose(regional_mean(row), row.mean("longitude"), rtol=1e-6)
    np.testing.assert_array_equal(value_at(row, 40, 12), row.sel(longitude=10))


def test_a_reduced_gaussian_grid_has_about_its_quadrature_weights():
    field, quadrature = reduced_grid()
    assert areas(field).sum() == pytest.approx(4 * np.pi)
    # The polar row is a cap, up to the midpoint; the quadrature weighs it 4% less.
    np.testing.assert_allclose(areas(field), quadrature, rtol=0.06)
    np.testing.assert_allclose(np.median(areas(field) / quadrature), 1, rtol=1e-3)


def test_scattered_points_need_areas_unless_they_are_stations():
    rng = np.random.default_rng(0)
    coords = {"lat": ("cell", rng.uniform(40, 50, 30)), "lon": ("cell", rng.uniform(0, 9, 30))}
    field = xr.DataArray(rng.normal(size=30), coords, "cell")
    with pytest.raises(ValueError, match="give them with area="):
        regional_mean(field)
    own = xr.DataArray(rng.uniform(1, 2, 30), dims="cell")
    assert regional_mean(field, area=own) == pytest.approx(np.average(field, weights=own))
    assert regional_mean(field, area=1) == pytest.approx(field.values.mean())
    assert regional_mean(field.rename(cell="station")) == pytest.approx(field.values.mean())
    assert value_at(field, float(field.lat[7]), float(field.lon[7]) + 1e-3) == field.values[7]


def test_areas_come_from_a_variable_that_is_named_or_marked():
    pairs = global_pairs("f8")
    own = pairs.observed.isel(time=0, drop=True)
    expected = pairs.wind.weighted(own).mean(own.dims)
    marked = pairs.assign(size=own.assign_attrs(standard_name="cell_area"))
    for found in (regional_mean(marked), regional_mean(pairs.assign(size=own), area="size")):
        assert "size" not in found
        np.testing.assert_allclose(found.wind, expected)


@pytest.mark.parametrize(
    ("area", "message"),
    [("size", "not among"), (-1, "negative"), (0, "no known area"), ([1, 2], "be a DataArray")],
)
def test_bad_areas_are_refused(area, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regional_mean(global_pairs(), area=area)


@pytest.mark.parametrize(
    ("point", "cell"),
    [((22.5, 120), (22.5, 120)), ((24.7, -0.7), (24, 0)), ((23.25, 359.25), (22.5, 358.5))],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_point_takes_the_cell_that_holds_it_and_an_edge_goes_south_west(point, cell, step):
    grid = weatherbench2_grid()[::step, ::step]
    found = value_at(xr.Dataset({"y": grid + grid.latitude, "x": grid + grid.longitude}), *point)
    assert (found["y"], found["x"]) == pytest.approx(cell)


@pytest.mark.parametrize("point", [(45.1, 0), (30, 15.1), (30, -15.1), (30, 180)])
def test_a_point_beyond_the_last_cell_is_off_the_grid(point):
    grid = empty_grid([20, 30, 40], [0, 10, 350])
    assert value_at(grid, 44.9, -14.9) == 0
    with pytest.raises(
        ValueError, match=r"off the grid.*20 to 40 and longitudes -10 eastward to 10"
    ):
        value_at(grid, *point)


def test_data_without_usable_places_is_refused():
    pairs = global_pairs()
    for bad, message in [
        (pairs.drop_vars("latitude"), "found no latitude and longitude"),
        (pairs.isel(latitude=0, longitude=0), "single place"),
        (pairs.assign_coords(latitude=pairs.latitude * 1e3), "not degrees north"),
        (pairs.isel(latitude=xr.DataArray(range(6), dims="time")), "vary along 'time'"),
    ]:
        with pytest.raises(ValueError, match=message):
            regional_mean(bad)


def test_a_real_rotated_grid_with_and_without_its_latitudes(real_data):
    rain = xr.load_dataset(real_data / "layouts/small_rotPole_precipitation.nc")
    inside = (rain.lat >= 45) & (rain.lat <= 55) & (rain.lon >= 0) & (rain.lon <= 20)
    expected = rain.pr.weighted(inside * np.cos(np.deg2rad(rain.rlat))).mean(["rlat", "rlon"])
    point = float(rain.lat[60, 70]) + 0.05, float(rain.lon[60, 70])
    # The pole that the file states contradicts its own latitudes. This one agrees with them.
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    unplaced = rain.drop_vars(["lat", "lon"]).assign(
        rotated_pole=rain.rotated_pole.assign_attrs(pole)
    )
    for data in (rain, rain.reset_coords(["lat", "lon"]), unplaced):
        found = regional_mean(data, Region(lat=(45, 55), lon=(0, 20)))
        assert list(found) == ["pr"]
        np.testing.assert_allclose(found.pr, expected, rtol=1e-4)
        np.testing.assert_array_equal(value_at(data, *point).pr, rain.pr[:, 60, 70])
    with pytest.raises(ValueError, match="off the grid"):
        value_at(rain, 0, 0)


def test_a_real_equal_area_projection_that_has_no_latitudes(real_data):
    file = real_data / "layouts/20251120T1500Z-PT0060H00M-wind_speed_at_10m.nc"
    every_tenth = dict.fromkeys(
        ["projection_y_coordinate", "projection_x_coordinate"], slice(8, None, 10)
    )
    wind = xr.load_dataset(file, decode_coords="all").wind_speed.isel(every_tenth)
    x, y = wind.projection_x_coordinate, wind.projection_y_coordinate
    projection = pyproj.Proj(proj="laea", lat_0=54.9, lon_0=-2.5, ellps="WGS84")
    lon, lat = projection(*np.meshgrid(x, y), inverse=True)
    inside = (lat >= 50) & (lat <= 56) & (lon >= -6) & (lon <= 2)
    found = regional_mean(wind, Region(lat=(50, 56), lon=(354, 2)))
    # The projection keeps areas on the ellipsoid, which differ from the sphere's by 0.1% here.
    np.testing.assert_allclose(found, wind.values[:, inside].mean(axis=1), rtol=3e-4)
    np.testing.assert_array_equal(value_at(wind, lat[40, 50], lon[40, 50]), wind[:, 40, 50])
    with pytest.raises(ValueError, match="decode_coords='all'"):
        regional_mean(xr.load_dataset(file).wind_speed)


def test_a_real_reduced_gaussian_grid(real_data):
    file = real_data / "layouts/reduced_gg.grib"
    wind = xr.load_dataarray(file, engine="cfgrib", indexpath="")
    assert regional_mean(sine(wind.latitude) ** 2) == pytest.approx(1 / 3, rel=1e-3)
    europe = regional_mean(wind, "europe")
    assert regional_mean(crop(wind, "europe")) == pytest.approx(float(europe))
    assert value_at(wind, 89.9, 0) == wind.values[0]


def test_real_stations(real_data):
    pairs = xr.load_dataset(real_data / "pacificnw_t2m_uwme.nc")
    north = pairs.where((pairs.lat >= 47) & pairs.observed.notnull())
    xr.testing.assert_allclose(regional_mean(pairs, Region(lat=(47, 90))), north.mean("station"))
    with pytest.raises(ValueError, match=r"off the grid.*nearest"):
        value_at(pairs, 30, -122)
