"""The paper's three simulation designs, with our figures beside its two tables.

    python -m benchmarks.simulations [--replications 100] [--seed 0]

All data is synthetic. The replications are a batch dimension, so each method is one fit.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import cpit_xr

CASES = {"bias": 1000, "calibration": 1000, "test": 5000}
MEMBERS, LEVEL = 100, 0.9
BIASES = {"Raw": "none", "Global": "global", "GAM": "gam"}
SCORES = {"QR": "quantile", "SR": "scaled", "eCRPS": "crps"}

# Wang, Tzeng, Fan and Huang (2026), Table 1: CvM, QErr and CRPS, each with its standard error.
PAPER_DISTRIBUTIONS = {
    (1, "Raw"): (474.5615, 1.3530, 0.2745, 0.0004, 0.1915, 0.0002),
    (1, "BC(Global)"): (0.5884, 0.0701, 0.0098, 0.0005, 0.0854, 0.0001),
    (1, "BC(GAM)"): (0.6671, 0.0729, 0.0100, 0.0005, 0.0856, 0.0001),
    (1, "CPIT(Global)"): (0.9462, 0.0828, 0.0114, 0.0005, 0.0854, 0.0001),
    (1, "CPIT(GAM)"): (0.9433, 0.0832, 0.0111, 0.0005, 0.0857, 0.0001),
    (2, "Raw"): (47.3461, 0.2167, 0.0885, 0.0002, 0.1436, 0.0002),
    (2, "BC(Global)"): (3.8295, 0.1877, 0.0243, 0.0007, 0.1138, 0.0002),
    (2, "BC(GAM)"): (0.6950, 0.0754, 0.0101, 0.0005, 0.1002, 0.0001),
    (2, "CPIT(Global)"): (0.8816, 0.0743, 0.0111, 0.0004, 0.1135, 0.0002),
    (2, "CPIT(GAM)"): (0.9550, 0.0810, 0.0111, 0.0005, 0.1002, 0.0001),
    (3, "Raw"): (35.6368, 0.2793, 0.0757, 0.0003, 0.1066, 0.0002),
    (3, "BC(Global)"): (35.0022, 0.5079, 0.0746, 0.0006, 0.1066, 0.0002),
    (3, "BC(GAM)"): (31.4727, 0.6454, 0.0706, 0.0007, 0.1069, 0.0002),
    (3, "CPIT(Global)"): (1.0241, 0.1086, 0.0120, 0.0005, 0.1023, 0.0002),
    (3, "CPIT(GAM)"): (1.0251, 0.1130, 0.0120, 0.0006, 0.1028, 0.0002),
}
# Its Table 2: coverage and length of the 90% interval in the three designs.
PAPER_INTERVALS = {
    "Raw": ((0.444, 0.3683), (0.641, 0.4150), (0.924, 0.6384)),
    "BC(Global)": ((0.883, 0.4794), (0.801, 0.5463), (0.923, 0.6386)),
    "BC(GAM)": ((0.885, 0.4838), (0.885, 0.5668), (0.917, 0.6264)),
    "CPIT(Global)": ((0.890, 0.4901), (0.887, 0.7735), (0.888, 0.5867)),
    "CPIT(GAM)": ((0.891, 0.4930), (0.891, 0.5783), (0.887, 0.5956)),
    "QR(Raw)": ((0.900, 0.9677), (0.902, 0.8571), (0.901, 0.5584)),
    "QR(Global)": ((0.901, 0.5052), (0.902, 0.7592), (0.901, 0.5612)),
    "QR(GAM)": ((0.901, 0.5076), (0.902, 0.5908), (0.901, 0.5763)),
    "SR(Raw)": ((0.899, 0.9705), (0.902, 0.9839), (0.900, 0.5302)),
    "SR(Global)": ((0.901, 0.5007), (0.902, 0.8164), (0.900, 0.5338)),
    "SR(GAM)": ((0.901, 0.5033), (0.902, 0.5902), (0.900, 0.5516)),
    "eCRPS(Raw)": ((0.899, 0.9635), (0.902, 0.8035), (0.899, 0.5361)),
    "eCRPS(Global)": ((0.900, 0.4961), (0.901, 0.6816), (0.899, 0.5371)),
    "eCRPS(GAM)": ((0.900, 0.4975), (0.902, 0.6002), (0.899, 0.5422)),
}
INTERPOLATED = ", interpolated"
DECIMALS = {"CvM": 3, "QErr": 4, "CRPS": 4, "Coverage": 3, "Length": 4}


def simulate(design: int, replications: int, seed: int) -> xr.Dataset:
    """Return pairs with the covariate ``x`` and the coordinate ``split``."""
    rng = np.random.default_rng([seed, design])
    shape = (replications, sum(CASES.values()))
    x = rng.random(shape)
    wave = np.sin(2 * np.pi * x)
    if design == 1:
        observed = rng.normal(wave, 0.15)
        centre, spread = (wave - 0.25) / 1.3, np.full(shape, 0.15 / 1.3)
    elif design == 2:
        observed = rng.normal(wave, 0.05 + 0.25 * x)
        centre, spread = 0.85 * wave + 0.15 * x - 0.05, 0.08 + 0.10 * (1 - x)
    else:
        centre, spread = wave, 0.10 + 0.20 * x
        observed = wave + spread * (rng.exponential(size=shape) - 1)
    forecast = rng.standard_normal((*shape, MEMBERS), np.float32)
    forecast *= spread[..., None]
    forecast += centre[..., None]
    dims = ("replication", "time")
    return xr.Dataset(
        {"forecast": ((*dims, "member"), forecast), "observed": (dims, observed), "x": (dims, x)},
        {
            "replication": np.arange(replications),
            "time": np.arange(shape[1]),
            "split": ("time", np.repeat(list(CASES), list(CASES.values()))),
        },
    )


def methods(pairs: xr.Dataset) -> Iterator[tuple[str, dict[str, xr.DataArray]]]:
    """Yield each method's name, and its figures in every replication."""
    first_test = CASES["bias"] + CASES["calibration"]
    held_out = pairs.isel(time=slice(CASES["bias"], first_test))
    test = pairs.isel(time=slice(first_test, None))
    for name, bias in BIASES.items():
        options = {"bias": bias, "features": ["x"]} if bias == "gam" else {"bias": bias}
        corrected = pairs.cpit.fit(calibration="none", **options)
        figures = distribution_figures(corrected, test) | interpolated_figures(corrected, test)
        yield "Raw" if bias == "none" else f"BC({name})", figures
        if bias != "none":
            calibrated = pairs.cpit.fit(keep_pit=True, **options)
            yield f"CPIT({name})", distribution_figures(calibrated, test)
        for short, score in SCORES.items():
            sets = held_out.cpit.predict(corrected).conformalize(held_out.observed, score)
            ends = sets.interval(test.cpit.predict(corrected), LEVEL)
            yield f"{short}({name})", interval_figures(ends.lower, ends.upper, test.observed)


def distribution_figures(model: cpit_xr.Model, test: xr.Dataset) -> dict[str, xr.DataArray]:
    scores = test.cpit.predict(model).verify(test.observed, levels=LEVEL)
    # The paper takes CvM of the conformal PIT, not of the distribution that is delivered.
    pit = model.conformal_pit(test).transpose("replication", "time")
    n = pit.sizes["time"]
    cvm = 1 / (12 * n) + ((np.sort(pit) - (np.arange(n) + 0.5) / n) ** 2).sum(axis=1)
    names = {"QErr": "qerr", "CRPS": "crps", "Coverage": "coverage", "Length": "length"}
    return {"CvM": scores["cvm"].copy(data=cvm)} | {key: scores[n] for key, n in names.items()}


def interpolated_figures(model: cpit_xr.Model, test: xr.Dataset) -> dict[str, xr.DataArray]:
    """Score linearly interpolated quantiles, as the paper's Raw and BC rows do."""
    atoms = test.cpit.predict(model).to_dataset()["value"]
    levels = xr.DataArray(np.arange(1, 20) / 20, dims="quantile")
    below, share = np.divmod(levels * (MEMBERS - 1), 1)
    ranks = atoms.drop_vars("rank")
    quantiles = sum(
        w * ranks.isel(rank=below.astype(int) + k) for k, w in enumerate((1 - share, share))
    )
    qerr = abs((test.observed <= quantiles).mean("time") - levels).mean("quantile")
    ends = (quantiles.isel(quantile=end) for end in (0, -1))
    figures = {"QErr": qerr} | interval_figures(*ends, test.observed)
    return {name + INTERPOLATED: values for name, values in figures.items()}


def interval_figures(
    lower: xr.DataArray, upper: xr.DataArray, observed: xr.DataArray
) -> dict[str, xr.DataArray]:
    covered = (lower <= observed) & (observed <= upper)
    return {"Coverage": covered.mean("time"), "Length": (upper - lower).fillna(0).mean("time")}


def paper_figure(design: int, method: str, figure: str) -> tuple[float, float]:
    """Return the paper's figure and its standard error, where it gives one."""
    if figure in ("Coverage", "Length"):
        return PAPER_INTERVALS[method][design - 1][figure == "Length"], np.nan
    at = 2 * list(DECIMALS).index(figure)
    return PAPER_DISTRIBUTIONS[design, method][at : at + 2]


def run(replications: int, seed: int, designs: tuple[int, ...] = (1, 2, 3)) -> pd.DataFrame:
    """Return one row for each design, method and figure."""
    rows = []
    for design in designs:
        found = dict(methods(simulate(design, replications, seed)))
        for method in PAPER_INTERVALS:
            for column, values in found[method].items():
                figure = column.removesuffix(INTERPOLATED)
                error = float(values.std(ddof=1)) / np.sqrt(replications)
                paper = paper_figure(design, method, figure)
                rows.append((design, method, column, figure, float(values.mean()), error, *paper))
    columns = ["design", "method", "column", "figure", "ours", "error", "paper", "paper_error"]
    results = pd.DataFrame(rows, columns=columns)
    return results.assign(verdict=results.apply(verdict, axis=1))


def verdict(row: pd.Series) -> str:
    """Say whether a figure agrees with the paper's, and if not, on which side it lies."""
    allowed = {"CRPS": 0.001, "Coverage": 0.01, "Length": 0.03 * row.paper}.get(
        row.figure, 4 * np.hypot(row.error, row.paper_error)
    )
    if abs(row.ours - row.paper) <= allowed:
        return "agrees"
    ideal = LEVEL if row.figure == "Coverage" else 0
    return "better" if abs(row.ours - ideal) < abs(row.paper - ideal) else "worse"


def table(results: pd.DataFrame, columns: list[str]) -> str:
    """Return a Markdown table of means, with Monte Carlo standard errors in brackets."""
    header = ["Design", "Method", *(name for column in columns for name in (column, "Paper"))]
    lines = [header, ["---"] * len(header)]
    chosen = results[results.column.isin(columns)]
    for (design, method), rows in chosen.groupby(["design", "method"], sort=False):
        cells = [str(design), method]
        for row in rows.itertuples():
            written = f"{{:.{DECIMALS[row.figure]}f}}".format
            remark = "" if row.verdict == "agrees" else f" **{row.verdict}**"
            known = "" if np.isnan(row.paper_error) else f" ({written(row.paper_error)})"
            cells += [
                f"{written(row.ours)} ({written(row.error)}){remark}",
                written(row.paper) + known,
            ]
        lines.append(cells)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.replications < 2:
        parser.error("--replications must be at least 2, for standard errors")
    results = run(arguments.replications, arguments.seed)
    print(table(results, ["CvM", "QErr", "CRPS"]), end="\n\n")
    print(table(results, ["Coverage", "Length"]), end="\n\n")
    print(table(results, [name + INTERPOLATED for name in ("QErr", "Coverage", "Length")]))


if __name__ == "__main__":
    main()
