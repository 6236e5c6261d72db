"""CPU time against other packages, in memory and through the public interface."""

import contextlib
import io

import numpy as np
import scores.probability
import scoringrules
import xarray as xr
import xskillscore
from cpit import calibrator, inference
from cpit.bc import apply, fit

import cpit_xr
from benchmarks import emos
from benchmarks.speed.measuring import (
    LEVELS,
    N_CASES,
    N_MEMBERS,
    Row,
    alternate,
    duration,
    lazy_pairs,
    third,
)


def ratio(work, peer, ours, theirs, unit, target):
    detail = f"{duration(ours)} a {unit}; {peer} {duration(theirs)}"
    return Row(work, detail, theirs / ours, f">= {target}")


def first_cell(pairs):
    """Return the members (cases, m) and observations of one cell, as a peer takes them."""
    cell = pairs.isel(lat=0, lon=0)
    return cell.forecast.values.astype(float), cell.observed.values.astype(float)


def n_cells(pairs):
    return pairs.sizes["lat"] * pairs.sizes["lon"]


def global_fit(pairs, repeats, layout):
    bias, calibration, test = (first_cell(third(pairs, k)) for k in range(3))

    def ours():
        model = pairs.cpit.fit(bias="global")
        return model, third(pairs, 2).cpit.predict(model).quantile(LEVELS)

    def theirs(weights=None):
        line = fit.fit_global_affine(bias[1], bias[0])
        corrected = apply.apply_affine(calibration[0], line)
        _, c_hat = calibrator.fit_conformal_calibrator(corrected, calibration[1], 0)
        if weights is None:
            weights = np.diff(c_hat(np.arange(N_MEMBERS + 1) / N_MEMBERS))
        atoms = np.sort(apply.apply_affine(test[0], line))
        weights = np.broadcast_to(weights, atoms.shape)
        return [
            inference.quantile_from_weighted_samples_batched(atoms, weights, q - 1e-9)
            for q in LEVELS
        ]

    seconds, answers = alternate({"ours": ours, "theirs": theirs}, repeats)
    model, quantiles = answers["ours"]
    # The two randomise their ranks differently, so the check gives both the same weights.
    expected = theirs(model.dataset.weight.isel(lat=0, lon=0).values)
    np.testing.assert_allclose(quantiles.isel(lat=0, lon=0), expected, atol=1e-4)
    work = f"Global fit and 19 quantiles, {layout}"
    return ratio(work, "bc-cpit", seconds["ours"] / n_cells(pairs), seconds["theirs"], "cell", 150)


def gam_fit(pairs, repeats):
    train, test = third(pairs, 0), third(pairs, 2).isel(lat=[0], lon=[0])

    def features(cases):
        members, _ = first_cell(cases)
        spread = members.std(axis=1, ddof=1)
        return np.column_stack([cases.time.dt.dayofyear, members.mean(axis=1), np.log(spread)])

    def theirs():
        members, observed = first_cell(train)
        with contextlib.redirect_stdout(io.StringIO()):
            return fit.fit_x_dependent_affine_gam(
                features(train), observed, members, gam_n_splines=5, cyclic_cols=[0]
            )

    jobs = {"ours": lambda: train.cpit.fit(calibration="none"), "theirs": theirs}
    seconds, answers = alternate(jobs, repeats)
    # bc-cpit holds the slope at its global value, so the fits are close and not equal.
    members, observed = first_cell(test)
    corrected = [
        apply.apply_affine_x(row, x, answers["theirs"])
        for row, x in zip(members[::4], features(test)[::4], strict=True)
    ]
    crps = test.cpit.predict(answers["ours"]).crps(test.observed)[::4].mean()
    np.testing.assert_allclose(
        crps, scoringrules.crps_ensemble(observed[::4], np.array(corrected)).mean(), rtol=0.03
    )
    return ratio(
        "GAM fit, three features, GCV",
        "bc-cpit",
        seconds["ours"] / n_cells(pairs),
        seconds["theirs"],
        "cell",
        1000,
    )


def smoothed_interval(pairs, repeats):
    pairs = pairs.isel(lon=slice(4))
    prediction = third(pairs, 2).cpit.predict(pairs.cpit.fit(bias="global"))
    atoms = prediction.isel(lat=0, lon=0, time=slice(100)).to_dataset().astype(float)
    cases = list(zip(atoms.value.values, atoms.weight.values, strict=True))
    jobs = {
        "ours": lambda: prediction.smooth().interval(0.9),
        "theirs": lambda: [
            inference.central_interval_from_weighted_samples(*case, 0.1, smooth=True)
            for case in cases
        ],
    }
    seconds, answers = alternate(jobs, repeats)
    found = answers["ours"].isel(lat=0, lon=0, time=slice(100)).to_dataarray().T
    np.testing.assert_allclose(found, answers["theirs"], atol=2e-3)
    ours = seconds["ours"] / answers["ours"].lower.size
    return ratio(
        "Smoothed 90% interval", "bc-cpit", ours, seconds["theirs"] / len(cases), "case", 100
    )


def crps(pairs, repeats, layout):
    test = third(pairs, 2)
    forecast, observed, axis = test.forecast, test.observed, test.forecast.dims.index("member")
    jobs = {
        "ours": lambda: test.cpit.predict().crps(observed),
        "xskillscore": lambda: xskillscore.crps_ensemble(observed, forecast, dim=[]),
        "scoringrules": lambda: scoringrules.crps_ensemble(
            observed.values, forecast.values, axis, estimator="qd", backend="numba"
        ),
        "scoringrules (NumPy)": lambda: scoringrules.crps_ensemble(
            observed.values, forecast.values, axis, estimator="qd", backend="numpy"
        ),
    }
    seconds, answers = alternate(jobs, repeats)
    for answer in answers.values():
        np.testing.assert_allclose(answer, answers["ours"], atol=1e-4)
    seconds = {name: time / observed.size for name, time in seconds.items()}
    # scores compares every pair of members, so it gets fewer cases.
    few = test.isel(lat=0)
    slow = {
        "scores": lambda: scores.probability.crps_for_ensemble(
            few.forecast, few.observed, "member", preserve_dims="all"
        )
    }
    its_seconds, its_answers = alternate(slow, 1)
    np.testing.assert_allclose(its_answers["scores"], answers["ours"].isel(lat=0), atol=1e-4)
    seconds["scores"] = its_seconds["scores"] / few.observed.size
    ours = seconds.pop("ours")
    fastest = min(seconds, key=seconds.get)
    return ratio(f"CRPS, {layout}", fastest, ours, seconds[fastest], "case", 3)


def regional_quantile(n_times, repeats):
    fields = cpit_xr.synthetic_pairs(
        "precipitation", n_time=n_times, n_member=N_MEMBERS, n_lat=27, n_lon=37
    )
    europe = fields.forecast.compute().assign_coords(
        lat=np.arange(36, 76, 1.5), lon=np.arange(-12, 43, 1.5)
    )
    area = np.cos(np.deg2rad(europe.lat))
    jobs = {
        "ours": lambda: europe.cpit.regional_quantile(0.95, cpit_xr.Region("europe")),
        "theirs": lambda: europe.weighted(area).quantile(0.95, dim=["lat", "lon"]),
    }
    seconds, answers = alternate(jobs, repeats)
    # xarray interpolates between values, so NumPy's inverse of the weighted CDF is the check.
    weights = xr.broadcast(area, europe.lon)[0].values.ravel()
    flat = europe.values.reshape(n_times, N_MEMBERS, -1)
    np.testing.assert_array_equal(
        answers["ours"], np.quantile(flat, 0.95, axis=2, weights=weights, method="inverted_cdf")
    )
    ours, theirs = (seconds[name] / answers["ours"].size for name in jobs)
    return ratio("Area-weighted p95 over Europe", "xarray", ours, theirs, "field", 8)


def preset_fit(pairs, repeats, preset):
    train, rain = pairs.isel(time=slice(2 * N_CASES)), preset == "precipitation"
    fraction = (train.time.dt.dayofyear.values - 1) / 365.25
    cells = [
        first_cell(train.isel(lat=[k % train.sizes["lat"]], lon=[k % train.sizes["lon"]]))
        for k in range(10)
    ]

    def theirs():
        for members, observed in cells:
            emos.fit(*emos.designs(members, fraction, rain=rain, harmonics=2), observed, rain=rain)

    seconds, _ = alternate(
        {"ours": lambda: train.cpit.fit(preset=preset), "theirs": theirs}, repeats
    )
    return ratio(
        f"Preset fit, {preset}",
        "EMOS",
        seconds["ours"] / n_cells(train),
        seconds["theirs"] / len(cells),
        "cell",
        2,
    )


def rows(side, repeats):
    """Yield each ratio, on a grid of `side` by `side` cells."""
    first = lazy_pairs(side, side).compute()
    last = first.transpose(..., "member")
    last["forecast"] = last.forecast.copy(data=np.ascontiguousarray(last.forecast))
    layouts = {"members first": first, "members last": last}
    for layout, pairs in layouts.items():
        yield global_fit(pairs, repeats, layout)
    yield gam_fit(first, repeats)
    yield smoothed_interval(first, repeats)
    for layout, pairs in layouts.items():
        yield crps(pairs, repeats, layout)
    yield regional_quantile(4 * side, repeats)
    half = max(side // 2, 1)
    for preset, variable in (("continuous", "temperature"), ("precipitation", "precipitation")):
        yield preset_fit(lazy_pairs(half, half, variable=variable).compute(), repeats, preset)
