import pytest

import cpit_xr
from tests.laziness import nothing_computes

PAIRS = cpit_xr.synthetic_pairs("precipitation", n_time=120, n_member=6, n_lat=2, n_lon=3).load()


def described(pairs):
    model = pairs.cpit.fit(bias="global")
    pred = pairs.cpit.predict(model)
    return model, pred, pred.conformalize(pairs.observed)


def test_reprs_compute_nothing_and_say_what_is_lazy():
    with nothing_computes():
        for one in described(PAIRS.chunk(time=50)):
            assert "lazy" in repr(one)
            assert "lazy" in one._repr_html_()


def test_sizes_and_status_counts():
    model, pred, sets = described(PAIRS.where(PAIRS.lon > 0))
    assert repr(model).startswith("<cpit_xr.Model (lat: 2, lon: 3)>")
    for text in (repr(model), repr(pred), model._repr_html_(), pred._repr_html_()):
        assert "ok: 4, no_data: 2" in text
    assert "lazy" not in repr(model) + repr(pred) + repr(sets)


def test_names_and_attributes_are_escaped():
    pairs = PAIRS.rename(lon="<i>x")
    pairs["forecast"] = pairs.forecast.assign_attrs(long_name="<i>rain", units="<i>mm")
    pairs["observed"] = pairs.observed.assign_attrs(units="<i>mm")
    for one in described(pairs):
        assert "<i>" not in one._repr_html_()
        assert "&lt;i&gt;x" in one._repr_html_()


@pytest.mark.parametrize(
    ("units", "options", "hinted"),
    [
        ("mm", {}, True),
        ("kg m**-2", {}, True),
        ("m", {"bounds": (0, None)}, True),
        ("m", {}, False),
        ("K", {}, False),
        ("mm", {"transform": cpit_xr.Sqrt()}, False),
    ],
)
def test_untransformed_rain_gets_a_hint(units, options, hinted):
    pairs = PAIRS.assign({name: PAIRS[name].assign_attrs(units=units) for name in PAIRS})
    assert ("if this is precipitation" in repr(pairs.cpit.fit(bias="global", **options))) == hinted
