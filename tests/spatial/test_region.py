import pickle

import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr

from cpit_xr.spatial.region import Region
from tests.spatial.fields import empty_grid, global_pairs, weatherbench2_grid

EUROPE = Region(lat=(35, 75), lon=(-12.5, 42.5))
POLYGONS = regionmask.Regions(
    [
        shapely.Polygon([(-12, 48), (-12, 75), (42, 75), (42, 60)]),
        shapely.MultiPolygon([shapely.box(150, 0, 180, 30), shapely.box(-180, 0, -120, 30)]),
        shapely.box(0, -90, 90, -60).difference(shapely.box(30, -80, 45, -70)),
    ],
    abbrevs=["slanted", "date-line", "polar"],
)


def rows_and_columns(region, grid):
    inside = region.weights(grid) > 0
    return int(inside.any("longitude").sum()), int(inside.any("latitude").sum())


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("name", "shape"),
    {
        "global": (121, 240),
        "tropics": (27, 240),
        "extra-tropics": (94, 240),
        "northern-hemisphere": (47, 240),
        "southern-hemisphere": (47, 240),
        "europe": (27, 37),
        "North America": (24, 31),
        "north_atlantic": (27, 40),
        "north-pacific": (24, 57),
        "east-asia": (24, 32),
        "ausnz": (22, 37),
        "arctic": (21, 240),
        "antarctic": (21, 240),
    }.items(),
)
def test_named_regions_have_the_same_cells_on_exact_and_noisy_grids(name, shape, exact):
    assert rows_and_columns(Region(name), weatherbench2_grid(exact)) == shape


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("lon", [(-12.5, 42.5), (347.5, 42.5), (347.5, 402.5)])
def test_the_europe_box_in_any_convention(lon, exact):
    assert rows_and_columns(Region(lat=(35, 75), lon=lon), weatherbench2_grid(exact)) == (27, 37)


@pytest.mark.parametrize(
    ("lon", "columns"),
    [((170, -170), 3), ((-170, 170), 35), ((0, 360), 36), ((-180, 180), 36), ((20, 20), 1)],
)
def test_a_box_runs_from_west_to_east(lon, columns):
    assert rows_and_columns(Region(lon=lon), global_pairs()) == (19, columns)


def test_edges_in_single_precision_are_included():
    grid = empty_grid(np.float32([47.1, 47.2, 47.3]), np.float32([350.1, 350.2, 350.3]))
    assert rows_and_columns(Region(lat=(47.1, 47.2), lon=(-9.8, -9.7)), grid) == (2, 2)


def test_a_fractional_mask_is_matched_by_place_and_joined_to_the_box():
    noisy, exact = weatherbench2_grid(), weatherbench2_grid(exact=True)
    land = exact.copy(data=np.random.default_rng(0).random(exact.shape).round(1))
    expected = EUROPE.weights(noisy).values * land.values
    disguised = land.where(land > 0).assign_coords(longitude=(land.longitude + 180) % 360 - 180)
    disguised = disguised.sortby("longitude").isel(latitude=slice(None, None, -1))
    region = Region("europe", mask=disguised.rename(latitude="lat", longitude="lon").T.chunk())
    np.testing.assert_allclose(region.weights(noisy), expected / expected.sum())


@pytest.mark.parametrize("names", [["slanted"], ["date-line"], ["slanted", "polar"]])
def test_polygons_choose_the_cells_that_regionmask_does(names):
    regions = POLYGONS[names]
    exact = weatherbench2_grid(exact=True)
    expected = regions.mask(exact.longitude, exact.latitude).notnull()
    found = Region(polygon=regions).weights(weatherbench2_grid()) > 0
    np.testing.assert_array_equal(found, expected)


def test_one_region_of_regionmask_equals_its_shapely_polygon():
    north = POLYGONS["slanted"]
    assert Region(polygon=north) == Region(polygon=north.polygon) != EUROPE
    assert pickle.loads(pickle.dumps(Region(polygon=north))) == Region(polygon=north)


def area_within(longitude, latitude):
    points = np.column_stack([longitude, latitude])
    rings = np.split(points, np.flatnonzero(np.isnan(longitude)))
    return [shapely.Polygon(ring[~np.isnan(ring[:, 0])]).area for ring in rings]


def test_outlines_enclose_the_region():
    longitude, latitude = Region(lat=(35, 75), lon=(347.5, 42.5)).outline()
    assert (longitude.min(), longitude.max(), latitude.min(), latitude.max()) == (
        -12.5,
        42.5,
        35,
        75,
    )
    assert area_within(longitude, latitude) == pytest.approx([55 * 40])
    assert area_within(*Region("extra-tropics").outline()) == pytest.approx([360 * 70] * 2)
    triangle = shapely.Polygon([(0, 0), (10, 0), (0, 10)])
    assert area_within(*Region(polygon=triangle).outline()) == pytest.approx([50])


def test_the_outline_of_a_mask_follows_its_cell_edges_across_the_seam():
    mask = EUROPE.weights(weatherbench2_grid()) > 0
    corners = 4 * 0.75**2 / 2
    assert area_within(*Region(mask=mask).outline()) == pytest.approx([999 * 1.5**2 - corners])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "atlantis"}, "'atlantis' is unknown; choose one of 'global', .*'europe'"),
        ({"name": (35, 75)}, "give anything else as lat="),
        ({"lat": (75, 35)}, "from south to north"),
        ({"lat": (0, 120)}, "within -90 and 90"),
        ({"lon": 12}, "two edges"),
        ({"lon": (0, np.nan)}, "two edges"),
        ({"mask": np.ones((2, 2))}, "must be a DataArray"),
        ({"mask": xr.DataArray([0, 100])}, "fractions from 0 to 1"),
        ({"mask": xr.DataArray([0, 1], attrs={"standard_name": "region"})}, "region numbers"),
        ({"polygon": [(0, 0), (1, 1)]}, "shapely polygon"),
    ],
)
def test_a_bad_region_fails_when_it_is_made(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Region(**arguments)


def test_an_empty_region_says_what_the_grid_covers():
    with pytest.raises(ValueError, match=r"is empty.*latitudes -90 to 90"):
        Region(lat=(41, 44)).weights(global_pairs())


def test_a_mask_from_another_grid_or_with_cases_is_refused():
    pairs = global_pairs()
    with pytest.raises(ValueError, match="regrid"):
        Region(mask=weatherbench2_grid() + 1).weights(pairs)
    with pytest.raises(ValueError, match=r"the mask must vary only along .*not 'time'"):
        Region(mask=pairs.observed > 1).weights(pairs)
