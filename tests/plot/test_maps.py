import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cpit_xr
from cpit_xr import plot


def cells_of(mesh):
    """Return the value drawn at each (longitude, latitude)."""
    corners = np.asarray(mesh.get_coordinates())
    centres = ((corners[:-1, :-1] + corners[1:, 1:]) / 2).reshape(-1, 2).round(6)
    return dict(zip(map(tuple, centres.tolist()), mesh.get_array().ravel(), strict=True))


def test_exceedance_is_drawn_in_its_place_for_any_order_of_dimensions(pairs):
    day = pairs.isel(time=100).transpose("lon", "member", "lat").sortby("lat", ascending=False)
    mesh = plot.exceedance_map(
        day.cpit.predict(), 8, region=cpit_xr.Region(lat=(40, 60), lon=(0, 9))
    )
    expected = (day.forecast > 8).mean("member")
    assert len(np.unique(expected)) > 2
    for (lon, lat), value in cells_of(mesh).items():
        assert value == expected.sel(lon=lon, lat=lat)
    outline = mesh.axes.lines[0].get_xydata()
    assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[0, 40], [9, 60]])
    assert mesh.axes.get_xlim() == (-21, 51)


def test_forecasts_and_thresholds_get_panels(both):
    grid = plot.exceedance_map({name: pred.isel(time=0) for name, pred in both.items()}, [0, 5, 9])
    assert grid.axs.shape == (3, 2)
    expected = both["calibrated"].isel(time=0).exceedance(5)
    assert_allclose(grid.axs[1, 1].collections[0].get_array().filled(np.nan), expected)


@pytest.mark.parametrize(
    ("stored", "drawn"),
    [
        ([0, 10, 340, 350], [0, 10, -20, -10]),
        ([-180, -170, 160, 170], [180, 190, 160, 170]),
        ([0, 90, 180, 270], [0, 90, 180, 270]),
    ],
)
def test_a_map_is_in_one_piece_across_any_meridian(stored, drawn):
    skill = xr.DataArray([[0.1, 0.2, 0.3, -5]] * 2, {"lat": [0, 10], "lon": stored})
    mesh = plot.skill_map(skill.to_dataset(name="skill"), "skill")
    assert [cells_of(mesh)[lon, 0] for lon in drawn] == [0.1, 0.2, 0.3, -5]
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((-1, 1), "min")


def test_stations_are_dots():
    places = {"lat": ("station", [50, 52, 47]), "lon": ("station", [8, 11, 12])}
    dots = plot.skill_map(xr.Dataset({"crps_skill": ("station", [0.1, -0.2, 0.3])}, places))
    assert_allclose(dots.get_offsets(), [[8, 50], [11, 52], [12, 47]])
    assert_allclose(dots.get_array(), [0.1, -0.2, 0.3])


def test_the_status_map_names_the_flags(model):
    mesh = plot.status_map(model)
    mesh.figure.canvas.draw()
    names = [label.get_text() for label in mesh.colorbar.ax.get_yticklabels()]
    shown = {place: names[position] for place, position in cells_of(mesh).items()}
    assert shown.pop((-12, 36)).split() == ["no_data", "few_calibration_cases"]
    assert set(shown.values()) == {"ok"}


def test_a_map_needs_places(pairs, both):
    with pytest.raises(ValueError, match="found no latitude and longitude"):
        plot.skill_map(both["raw"].verify(pairs.observed, dim=..., reference=both["raw"]))
    with pytest.raises(ValueError, match="several latitudes and longitudes"):
        plot.exceedance_map(both["raw"].isel(time=0, lat=0), 1)
