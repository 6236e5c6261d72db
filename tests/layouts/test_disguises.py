"""Any combination of the producers' habits gives the quantiles of the tidy data."""

import numpy as np
import pytest
import xarray as xr

from tests.layouts.tidy import LEVELS, assert_same, quantiles, tidy
from tests.laziness import nothing_computes

NAMES = {
    "member": ["member", "number", "realization", "sample", "ens", "M"],
    "time": ["time", "init", "S", "forecast_reference_time"],
    "lead": ["step", "lead", "lead_time", "L", "prediction_timedelta", "forecast_period"],
    "lat": ["lat", "latitude"],
    "lon": ["lon", "longitude"],
}
STANDARD_NAMES = {
    "member": "realization",
    "time": "forecast_reference_time",
    "lead": "forecast_period",
    "lat": "latitude",
    "lon": "longitude",
}
UNITS = {
    "temperature": {"degC": (1, 0), "K": (1, 273.15), "degF": (1.8, 32)},
    "precipitation": {"mm": (1, 0), "m": (0.001, 0), "kg m-2": (1, 0)},
}


class Disguise:
    """A random way to write an array, which can be taken off the answers again."""

    def __init__(self, data, variable, rng):
        self.rng, self.tidy = rng, data
        self.units = self.choose(UNITS[variable])
        self.factor, self.offset = UNITS[variable][self.units]
        self.orders = {dim: self.order(size) for dim, size in data.sizes.items()}
        data = (data * self.factor + self.offset).assign_attrs(units=self.units)
        for habit in (self.leads, self.times, self.grid, self.extras, self.named, self.stored):
            data = habit(data)
        self.data = data

    def choose(self, options):
        return list(options)[self.rng.integers(len(options))]

    def order(self, size):
        return self.choose([np.arange(size), np.arange(size)[::-1], self.rng.permutation(size)])

    def leads(self, data):
        data = data.isel(self.orders)
        if "lead" not in data.dims:
            return data
        form = self.choose(["timedelta", "D", "h", "s", "valid time", "both"])
        if form in ("valid time", "both"):
            data = data.assign_coords(valid_time=data.time + data.lead)
            return data if form == "both" else data.drop_vars("lead")
        if form == "timedelta":
            return data
        counts = (data.lead.values / np.timedelta64(1, form)).astype(self.choose(["i4", "f4"]))
        units = {"D": "days", "h": "hours", "s": "seconds"}[form]
        return data.assign_coords(lead=("lead", counts, {"units": units}))

    def times(self, data):
        form = self.choose(["s", "ms", "ns", "standard", "noleap", "undecoded"])
        for name in sorted({"time", "valid_time"} & set(data.coords)):
            dates, attrs = data[name].values, {}
            if form in ("s", "ms", "ns"):
                dates = dates.astype(f"M8[{form}]")
            else:
                dates = (dates - np.datetime64("2018-01-01")) / np.timedelta64(1, "h")
                calendar = "noleap" if form == "noleap" else "standard"
                attrs = {"units": "hours since 2018-01-01", "calendar": calendar}
            variable = xr.Variable(data[name].dims, dates, attrs)
            if form in ("standard", "noleap"):
                variable = xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).compute()
            data = data.assign_coords({name: variable})
        return data

    def grid(self, data):
        blur = self.choose([np.float64, np.float32, lambda labels: labels.round(2)])
        lon = self.choose([data.lon.values, data.lon.values % 360])
        return data.assign_coords(lat=blur(data.lat.values), lon=blur(lon))

    def extras(self, data):
        scalars = {"expver": self.choose(["0001", "0005"]), "crs": 0, "height": 2.0}
        data = data.assign_coords({k: v for k, v in scalars.items() if self.rng.random() < 0.3})
        return data.expand_dims("height") if self.rng.random() < 0.3 else data

    def named(self, data):
        self.names = {}
        is_forecast = "member" in data.dims
        for dim in self.tidy.dims:
            if dim == "time" and not is_forecast:
                self.names[dim] = self.choose(["time", "valid_time", "TIME"])
            elif dim in data.coords and self.rng.random() < 0.2:
                marked = data[dim].assign_attrs(standard_name=STANDARD_NAMES[dim])
                data, self.names[dim] = data.assign_coords({dim: marked.variable}), f"axis_{dim}"
            else:
                self.names[dim] = self.choose([str, str.upper, str.title])(self.choose(NAMES[dim]))
        return data.rename({old: new for old, new in self.names.items() if old != new})

    def stored(self, data):
        data = data.transpose(*self.rng.permutation(data.dims).tolist())
        values = data.values.astype(self.choose(["<f8", ">f8"]), order=self.choose("CF"))
        values.flags.writeable = False
        data = data.copy(data=values)
        if self.rng.random() < 0.3:
            lengths = {dim: int(self.rng.integers(n // 2, n)) + 1 for dim, n in data.sizes.items()}
            return data.copy(data=data.variable.chunk(lengths).data)
        return data

    def taken_off(self, answer):
        """Return the values of an answer in the tidy order."""
        dims = [dim for dim in self.tidy.dims if dim != "member"]
        answer = answer.isel({self.names[dim]: np.argsort(self.orders[dim]) for dim in dims})
        return answer.squeeze().transpose(..., *(self.names[dim] for dim in dims)).values


@pytest.mark.parametrize("seed", range(20))
def test_disguised_data_gives_the_same_quantiles(seed):
    rng = np.random.default_rng(seed)
    variable = ["temperature", "precipitation"][seed % 2]
    forecast, observed = tidy(variable)
    # An affine correction commutes with a change of units, so that training may be in any.
    options = {"bias": "global"}
    tidy_prediction = forecast.cpit.predict(forecast.cpit.fit(observed, **options))

    training, truth, new, new_truth = (Disguise(x, variable, rng) for x in (forecast, observed) * 2)
    with nothing_computes():
        model = training.data.cpit.fit(truth.data, **options)
        prediction = new.data.cpit.predict(model)
        found, crps = prediction.quantile(LEVELS), prediction.crps(new_truth.data)
    assert found.units == training.units
    assert_same(
        (new.taken_off(found) - training.offset) / training.factor, tidy_prediction.quantile(LEVELS)
    )
    assert_same(new.taken_off(crps) / training.factor, tidy_prediction.crps(observed))


@pytest.mark.parametrize("seed", range(100, 106))
def test_the_default_model_sees_through_disguises_too(seed, forecast, observed, expected):
    rng = np.random.default_rng(seed)
    training, truth, new = (Disguise(x, "temperature", rng) for x in (forecast, observed, forecast))
    found = new.taken_off(quantiles(new.data, training.data.cpit.fit(truth.data)))
    # The GAM is iterative, and so agrees to a thousandth of a degree.
    assert_same((found - training.offset) / training.factor, expected, atol=1e-3)
