"""Skill on real forecasts: raw, climatology, the paper's methods, the presets and EMOS.

Usage: CPIT_XR_DATA=FOLDER python -m benchmarks.skill [SOURCE ...]
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import cpit_xr
from benchmarks.emos import emos
from benchmarks.real_data import SERIES, SOURCES, periods

WET = 1.0  # mm
BLOCK = "10D"
_CLIMATE_LEVELS = (np.arange(100) + 0.5) / 100


def climatology(train, test):
    """Return the quantiles of the training observations from the same and adjacent months."""
    months = np.unique(test.time.dt.month)
    by_month = []
    for month in months:
        near = (train.time.dt.month - month + 1) % 12 <= 2
        observed = train.observed.isel(time=near) if near.sum() >= 20 else train.observed
        # A station that was never observed in training gets the climate of all of them.
        seen = observed.notnull().any("time")
        own = observed.where(seen, 0).quantile(_CLIMATE_LEVELS, "time")
        by_month.append(own.where(seen, observed.quantile(_CLIMATE_LEVELS)))
    table = xr.concat(by_month, pd.Index(months, name="month"))
    members = table.sel(month=test.time.dt.month).drop_vars("month").rename(quantile="member")
    return members.cpit.predict()


def predictions(source, train, test):
    """Return each method's Prediction of the test period."""

    def fitted(**options):
        return test.cpit.predict(train.cpit.fit(**options))

    # For rain the paper's methods get the paper's transform.
    paper = {"transform": cpit_xr.Log(0.1), "bounds": (0, None)} if source.rain else {}
    methods = {
        "raw": test.cpit.predict(),
        "climatology": climatology(train, test),
        "CPIT(Global)": fitted(bias="global", **paper),
        "CPIT(GAM)": fitted(**paper),
        "EMOS": emos(train, test, rain=source.rain),
        "preset": fitted(preset=source.preset),
    }
    if source.pool:
        methods["EMOS, pooled"] = emos(train, test, rain=source.rain, pool=source.pool)
        methods["preset, pooled"] = fitted(preset=source.preset, pool=source.pool)
    if source.delay:
        recent = {"recent_errors": True, "delay": source.delay}
        methods["preset, recent errors"] = fitted(preset=source.preset, **recent)
    return methods


def table(name):
    """Score every method on the test cases of the cells that had any training case."""
    source, (train, test) = SOURCES[name], periods(name)
    methods = predictions(source, train, test)
    crps = {method: prediction.crps(test.observed) for method, prediction in methods.items()}
    observed = test.observed.where(sum(crps.values()).notnull())
    events = {"thresholds": WET, "climatology": train.observed} if source.rain else {}
    rows = {}
    for method, prediction in methods.items():
        scores = prediction.verify(observed, dim=..., levels=0.9, **events)
        histogram = scores.pit_histogram / scores.pit_histogram.sum()
        rows[method] = {
            "CRPS": float(scores.crps),
            **ratio_to(crps["EMOS"].where(observed.notnull()), crps[method]),
            "90% cover": float(scores.adjusted_coverage),
            "PIT flatness": float(abs(histogram - 1 / histogram.size).sum()),
            **({f"BSS > {WET:g} mm": float(scores.brier_skill)} if source.rain else {}),
        }
    return pd.DataFrame(rows).T


def ratio_to(reference, crps):
    # With so few cases each is a year from the last, and there is nothing to resample.
    if crps.sizes["time"] < 10:
        return {"/ EMOS": float(crps.where(reference.notnull()).mean() / reference.mean())}
    block = BLOCK if crps.sizes["time"] > 40 else "3D"
    skill = cpit_xr.compare_scores(crps, reference, dim=..., block=block)
    ends = {"/ EMOS": skill.skill, "95% from": skill.skill_upper, "to": skill.skill_lower}
    return {column: 1 - float(value) for column, value in ends.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", metavar="SOURCE", help=f"of {list(SOURCES)}")
    names = parser.parse_args(arguments).sources or list(SOURCES)
    tables = {}
    for name in names:
        tables[name] = table(name)
        print(f"\n{name}\n{tables[name].to_string(float_format='{:.3f}'.format)}", flush=True)
        if expected := SOURCES[name].reference_emos:
            found = tables[name].loc["EMOS", "CRPS"]
            if abs(found - expected) > 0.001:
                raise SystemExit(f"Our EMOS scores {found:.4f}, but should score {expected}.")
    print()
    for method in ("CPIT(Global)", "CPIT(GAM)", "preset", "preset, recent errors"):
        series = [tables[n] for n in SERIES if n in tables and method in tables[n].index]
        if ratios := [scores.loc[method, "/ EMOS"] for scores in series]:
            mean = np.exp(np.mean(np.log(ratios)))
            print(f"{method} / EMOS, geometric mean of {len(ratios)} series: {mean:.3f}")


if __name__ == "__main__":
    main()
