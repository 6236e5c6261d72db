import collections

import numpy as np
import pytest
import xarray as xr

from cpit_xr.spatial.reduction import reduce, regional_mean, regional_quantile
from cpit_xr.spatial.region import Region
from cpit_xr.spatial.targets import AreaFunction, AreaMean, AreaQuantile, Point
from tests.laziness import nothing_computes
from tests.spatial.fields import europe_by_numpy, global_pairs, quantile_by_numpy

PLANE = ["latitude", "longitude"]
TARGETS = {
    "mean": AreaMean("europe"),
    "p95": AreaQuantile(0.95, Region(lat=(35, 75), lon=(-12.5, 42.5))),
    "point": Point(lat=22, lon=-118),
    "max": AreaFunction(lambda field: field.max(PLANE), "europe"),
}


def europe_of(field):
    return europe_by_numpy(field.values, field.latitude.values, field.longitude.values)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_targets_equal_numpy_for_members_and_observation(dtype):
    pairs = global_pairs(dtype)
    found = reduce(pairs, TARGETS)
    assert found.forecast.dims == ("time", "member", "target")
    assert list(found.target.values) == list(TARGETS)
    assert found.forecast.attrs == {"units": "mm"}
    for name in ("forecast", "observed"):
        cells, weights = europe_of(pairs[name])
        mean, p95, point, highest = np.moveaxis(found[name].values, -1, 0)
        expected = np.average(cells, axis=-1, weights=weights)
        np.testing.assert_allclose(mean, expected, rtol=10 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(p95, quantile_by_numpy(cells, weights, 0.95), strict=True)
        np.testing.assert_array_equal(point, pairs[name].sel(latitude=20, longitude=240))
        np.testing.assert_array_equal(highest, cells.max(axis=-1))
    xr.testing.assert_identical(pairs, global_pairs(dtype))


def test_covariates_are_local_at_a_point_and_means_over_an_area():
    pairs = global_pairs("f8").assign(index=("time", np.arange(6)), band=lambda ds: ds.latitude * 2)
    found = reduce(pairs, TARGETS)
    cells, weights = europe_of(pairs.wind)
    mean, local = cells @ weights / weights.sum(), pairs.wind.sel(latitude=20, longitude=240)
    np.testing.assert_allclose(found.wind.T, [mean, mean, local, mean])
    assert found.band.sel(target="point") == 40
    xr.testing.assert_identical(found["index"], pairs["index"])


def test_arrays_forecasts_and_plain_datasets_give_what_pairs_give():
    pairs = global_pairs()
    expected = reduce(pairs, TARGETS)
    xr.testing.assert_identical(reduce(pairs.forecast, TARGETS), expected.forecast)
    xr.testing.assert_identical(reduce(pairs.observed[0], TARGETS), expected.observed[0])
    xr.testing.assert_identical(reduce(pairs.isel(time=0), TARGETS), expected.isel(time=0))
    xr.testing.assert_identical(reduce(pairs.isel(time=[]), TARGETS), expected.isel(time=[]))
    unobserved = reduce(pairs.drop_vars("observed"), TARGETS)
    xr.testing.assert_identical(unobserved, expected.drop_vars("observed"))
    plain = reduce(pairs.rename(forecast="a", observed="b"), TARGETS)
    xr.testing.assert_equal(plain.b, expected.observed)


def test_the_short_forms_equal_their_targets():
    pairs = global_pairs()
    expected = reduce(pairs, TARGETS)
    mean, p95 = regional_mean(pairs, "europe"), regional_quantile(pairs, 0.95, "europe")
    xr.testing.assert_identical(mean, expected.sel(target="mean", drop=True))
    xr.testing.assert_identical(p95, expected.sel(target="p95", drop=True))
    several = regional_quantile(pairs, [0.5, 0.95], "europe")
    xr.testing.assert_identical(several.sel(area_quantile=0.95, drop=True), p95)


def with_gaps():
    pairs = global_pairs("f8")
    pairs.observed[0, 14, :2] = np.nan
    pairs.forecast[1, 2, 13, 3] = np.inf
    pairs.forecast[2, 1] = np.nan
    pairs.observed[3] = np.nan
    pairs.forecast[4] = np.nan
    pairs.forecast[5, :, 0] = np.nan
    return pairs


def test_a_missing_cell_leaves_every_field_of_its_case_and_a_missing_field_only_itself():
    pairs, expected = with_gaps(), global_pairs("f8")
    for name in ("forecast", "observed"):
        expected[name][0, ..., 14, :2] = expected[name][1, ..., 13, 3] = np.nan
    expected["forecast"][2, 1] = expected["observed"][3] = expected["forecast"][4] = np.nan
    found = reduce(pairs, TARGETS)
    for name in ("forecast", "observed"):
        cells, weights = europe_of(expected[name])
        mean = np.ma.average(np.ma.masked_invalid(cells), axis=-1, weights=weights).filled(np.nan)
        np.testing.assert_allclose(found[name].sel(target="mean"), mean)
        for case in (0, 1):
            known = ~np.isnan(cells[case]).reshape(-1, weights.size)[0]
            p95 = quantile_by_numpy(cells[case][..., known], weights[known], 0.95)
            np.testing.assert_array_equal(found[name].sel(target="p95")[case], p95)
    assert found.forecast[4].isnull().all()
    xr.testing.assert_identical(pairs, with_gaps())


def test_without_skipna_a_gap_inside_the_region_spoils_its_own_field_alone():
    found = regional_mean(with_gaps(), "europe", skipna=False)
    assert np.flatnonzero(found.observed.isnull()).tolist() == [0, 3]
    assert found.forecast.isnull().sum("member").values.tolist() == [0, 1, 1, 0, 4, 0]


@pytest.mark.parametrize(
    "chunks", [{"time": 1}, {"member": 1, "time": 4}, {"latitude": 4, "longitude": 7}]
)
def test_chunks_change_nothing_and_nothing_is_computed_early(chunks):
    pairs = with_gaps()
    lazy = pairs.chunk(chunks)
    for observed in (lazy.observed.chunk(time=5), pairs.observed):
        with nothing_computes():
            found = reduce(lazy.assign(observed=observed), TARGETS)
        assert found.forecast.chunks is not None
        xr.testing.assert_identical(found.compute(), reduce(pairs, TARGETS))


def test_a_lazy_single_case_and_a_dimension_that_only_the_forecast_has():
    pairs, expected = with_gaps(), reduce(with_gaps(), TARGETS)
    single = reduce(pairs.isel(time=0).chunk(), TARGETS)
    xr.testing.assert_identical(single.compute(), expected.isel(time=0))
    two_models = pairs.assign(forecast=pairs.forecast.expand_dims(model=2, axis=2))
    found = reduce(two_models.chunk(model=1, time=4), TARGETS)
    xr.testing.assert_identical(found.isel(model=1).compute(), expected)


def test_different_targets_in_one_graph_stay_apart():
    lazy = global_pairs().chunk(time=3).forecast
    cases = [(0.5, "europe"), (0.9, "europe"), (0.5, "ausnz")]
    together = xr.Dataset({str(case): lazy.cpit.regional_quantile(*case) for case in cases})
    for case, found in zip(cases, together.compute().values(), strict=True):
        np.testing.assert_array_equal(found, regional_quantile(global_pairs().forecast, *case))


def test_conventions_and_storage_change_nothing():
    pairs = global_pairs()
    other = pairs.assign_coords(longitude=(pairs.longitude + 180) % 360 - 180 + 1e-9)
    other = other.sortby("longitude").isel(latitude=slice(None, None, -1)).astype(">f4")
    other = other.transpose("longitude", "time", "latitude", "member").rename(member="run")
    found = reduce(other, TARGETS, member_dim="run").rename(run="member")
    xr.testing.assert_allclose(found, reduce(pairs, TARGETS), rtol=2e-7)
    with pytest.raises(ValueError, match="member_dim="):
        reduce(other, TARGETS)


def test_more_cases_than_are_handled_at_once():
    pairs = global_pairs().isel(time=np.arange(400) % 6)
    expected = regional_mean(global_pairs()).isel(time=np.arange(400) % 6)
    xr.testing.assert_identical(regional_mean(pairs), expected)


def test_integers_are_averaged_as_floats():
    wet = global_pairs().observed > 2
    expected = regional_mean(wet.astype(float))
    xr.testing.assert_identical(regional_mean(wet.astype("i2")), expected)
    assert 0.3 < expected.min() < expected.max() < 0.5


def test_chunks_outside_every_target_are_not_read():
    reads = collections.Counter()

    def count(block, block_id=None):
        reads[block_id[2:]] += 1
        return block

    lazy = global_pairs().forecast.chunk(latitude=10, longitude=9)
    counted = lazy.copy(data=lazy.data.map_blocks(count, meta=lazy.data._meta))
    reduce(counted, {name: TARGETS[name] for name in ("mean", "p95")}).compute()
    assert reads == {(1, 0): 1, (1, 3): 1}


def test_a_function_sees_weights_and_never_a_missing_field():
    pairs = with_gaps()
    found = reduce(
        pairs,
        {
            "own": AreaFunction(lambda f: f.weighted(f.weight).mean(PLANE), "europe"),
            "total": lambda field: field.sum(PLANE),
        },
    )
    expected = regional_mean(pairs, "europe").forecast
    np.testing.assert_allclose(found.forecast.sel(target="own"), expected)
    np.testing.assert_allclose(found.observed.sel(target="total")[2], pairs.observed[2].sum())
    assert found.observed[3].isnull().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: reduce(ds, {}), "must be a dict"),
        (lambda ds: reduce(ds, [AreaMean()]), "must be a dict"),
        (lambda ds: reduce(ds, {"a": Region("europe")}), "'a' must be an AreaMean"),
        (lambda ds: reduce(ds, {"a": AreaMean}), "'a' must be an AreaMean"),
        (lambda ds: reduce(ds, {"a": lambda f: f.max("latitude")}), "returned 'field', 'longit"),
        (lambda ds: reduce(ds.expand_dims("target"), TARGETS), "already has a 'target'"),
        (lambda ds: regional_quantile(ds, 95), "q=95 must be a number from 0 to 1"),
        (lambda ds: regional_quantile(ds, []), "from 0 to 1"),
        (lambda ds: regional_quantile(ds, Region("europe"), 0.95), "from 0 to 1"),
        (lambda ds: regional_mean(ds, (35, 75)), r"Region\(lat="),
        (lambda ds: regional_mean(ds, Region(lon=(1, 2))), "is empty"),
        (lambda ds: Point(lat=120, lon=22.5), "latitude from -90 to 90"),
    ],
)
def test_a_bad_call_fails_at_the_call(call, message):
    with nothing_computes(), pytest.raises((ValueError, TypeError), match=message):
        call(global_pairs().chunk())


def test_real_forecasts_are_averaged_over_land_where_the_sea_is_unobserved(real_data):
    pairs = xr.load_dataset(real_data / "iberia_precip_cfsv2_grid.nc").isel(time=slice(50))
    land = pairs.where(pairs.observed.notnull())
    widths = pairs.lon.copy(data=np.gradient(pairs.lon))  # The file's longitudes are rounded.
    expected = land.weighted(np.cos(np.deg2rad(pairs.lat)) * widths).mean(["lat", "lon"])
    found = regional_mean(pairs)
    xr.testing.assert_allclose(found, expected, rtol=1e-5)
    assert (found.forecast.dtype, found.observed.dtype) == (np.float64, np.float32)


def test_a_real_grid_whose_longitudes_jump(real_data):
    pairs = xr.load_dataset(real_data / "mediterranean_t2m_seas5_grid.nc")
    expected = pairs.weighted(np.cos(np.deg2rad(pairs.lat))).mean(["lat", "lon"])
    xr.testing.assert_allclose(regional_mean(pairs), expected, rtol=1e-10)
