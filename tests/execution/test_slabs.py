import functools

import numpy as np
import pytest
import xarray as xr

from cpit_xr.execution import slabs
from cpit_xr.execution.blocks import Output
from cpit_xr.execution.inputs import Picked
from cpit_xr.execution.slabs import map_cases
from tests.laziness import nothing_computes

VALUES = np.random.default_rng(0).normal(size=(10, 6, 4, 9))
DIMS = ("time", "member", "lat", "lon")
LAYOUTS = {
    "plain": lambda x: x,
    "Fortran": np.asfortranarray,
    "a slice of a larger array": lambda x: np.repeat(x, 2, axis=2)[:, :, ::2],
    "reversed in memory": lambda x: x[:, :, ::-1].copy()[:, :, ::-1],
    "big-endian": lambda x: x.astype(">f8"),
}


def largest_plus_inputs(by_time, by_lat, slab):
    table, row = slab.table(by_lat)
    return slab.members().columns().max(axis=0) + slab[by_time] + table[row, 1]


@pytest.mark.parametrize("chunks", [None, {"time": 3, "member": 4, "lon": 5}, {"time": 1}])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cases_a_slab", [1, 5, 20, 80, 1000])
def test_every_case_meets_its_own_inputs(cases_a_slab, layout, chunks, monkeypatch):
    monkeypatch.setattr(slabs, "_VALUES_A_SLAB", 6 * cases_a_slab)
    forecast = xr.Variable(DIMS, LAYOUTS[layout](VALUES))
    by_lat, only = np.arange(8.0).reshape(2, 4), np.isin(np.arange(10), [0, 2, 7, 8])
    inputs = xr.Variable("time", np.arange(10.0)), xr.Variable(("k", "lat"), by_lat)
    with nothing_computes():
        forecast = forecast.chunk(chunks) if chunks else forecast
        found = map_cases(
            functools.partial(largest_plus_inputs, *inputs),
            forecast,
            "member",
            Output(),
            name="test",
            only=xr.Variable("time", only),
        )
    expected = VALUES.max(axis=1) + np.arange(10)[:, None, None] + by_lat[1][:, None]
    assert found.shape == (4, 4, 9)
    np.testing.assert_allclose(found, expected[only])


@pytest.mark.parametrize(
    "dims", [(), ("time",), ("lat",), ("lon",), ("lat", "lon"), ("time", "lon")]
)
@pytest.mark.parametrize("cases_a_slab", [1, 5, 20, 80])
def test_what_slabs_share_is_right_for_each_of_them(cases_a_slab, dims, monkeypatch):
    monkeypatch.setattr(slabs, "_VALUES_A_SLAB", 6 * cases_a_slab)
    forecast, rng = xr.Variable(DIMS, VALUES), np.random.default_rng(0)
    table = xr.Variable(("fold", *dims), rng.random([2, *map(forecast.sizes.get, dims)], "f4"))
    folds = [xr.Variable("time", rng.integers(0, 2, 10)) for _ in range(2)]
    inputs = [table[0], *(Picked(table, (fold,)) for fold in folds)]

    def each(inputs, slab):
        return np.array([*map(slab.read_only, inputs), np.take(*slab.table(inputs[0]))])

    only = xr.Variable("time", np.isin(np.arange(10), [0, 1, 2, 4, 7, 9]))
    found = map_cases(
        functools.partial(each, inputs),
        forecast,
        "member",
        Output(sizes={"k": 4}),
        name="test",
        only=only,
    )
    sizes = forecast.isel(member=0).sizes
    picked = [table[0] * (1 - fold) + table[1] * fold for fold in folds]
    expected = np.array([v.set_dims(sizes).values for v in (table[0], *picked, table[0])])
    np.testing.assert_array_equal(found, expected[:, only])


@pytest.mark.parametrize("cases_a_slab", [2, 7, 1000])
def test_a_mask_may_lie_along_an_inner_dimension(cases_a_slab, monkeypatch):
    monkeypatch.setattr(slabs, "_VALUES_A_SLAB", 6 * cases_a_slab)
    only = np.isin(np.arange(9), [1, 2, 4, 7, 8])
    own = xr.Variable(("lon", "time"), np.arange(90.0).reshape(9, 10))

    def smallest_and_own(own, slab):
        slab.answer[0] = slab.members().columns().min(axis=0)
        return slab.answer_with([own])

    found = map_cases(
        functools.partial(smallest_and_own, own),
        xr.Variable(DIMS, VALUES),
        "member",
        Output(sizes={"k": 2}),
        name="test",
        only=xr.Variable("lon", only),
    )
    expected = np.broadcast_arrays(VALUES.min(axis=1), own.values.T[:, None])
    np.testing.assert_array_equal(found, np.array(expected)[..., only])
