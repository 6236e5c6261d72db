"""Describe a model to its user, without computing anything."""

from __future__ import annotations

import json

import xarray as xr

from cpit_xr.calibration import status
from cpit_xr.calibration.settings import Settings

# A calibrated ensemble leaves 2 / (m + 1) outside. This much more rules out a 90% interval.
_TOO_MANY_OUTSIDE = 0.1


def facts(dataset: xr.Dataset, settings: Settings) -> dict[str, str]:
    """Return the lines of the description, by heading."""
    cells = ", ".join(f"{dim}: {size}" for dim, size in dataset["status"].sizes.items())
    units = json.loads(dataset.attrs["input_units"])["forecast"]
    shown = {"bias": settings.bias, "calibration": settings.calibration} | settings.changed()
    lines = {
        "Settings": ", ".join(f"{name}={value!r}" for name, value in shown.items()),
        "Cells": cells or "one",
        "Members": f"{dataset.attrs['n_members']}" + (f", in {units}" if units else ""),
    }
    if dataset["status"].chunks is not None:
        return lines | {"Status": "lazy; call .compute() to fit once and keep the result"}
    bias, calibration = (_span(dataset[name]) for name in ("n_bias", "n_calibration"))
    lines["Cases"] = f"{bias} for the bias, {calibration} for calibration"
    counts = status.count(dataset["status"].values)
    lines["Status"] = ", ".join(f"{name}: {n}" for name, n in counts.items())
    if total := int(dataset["n_calibration"].sum()):
        share = int(dataset["n_outside"].sum()) / total
        lines["Outside"] = f"{share:.1%} of the calibration cases fall outside the ensemble"
        narrow = int((dataset["outside_share"] > _TOO_MANY_OUTSIDE).sum())
        if share > _TOO_MANY_OUTSIDE or narrow > 0.25 * dataset["status"].size:
            lines["Warning"] = (
                f"in {narrow} of {dataset['status'].size} cells over {_TOO_MANY_OUTSIDE:.0%} fall "
                "outside, where no weight can reach, so intervals will be too narrow; "
                + (
                    "use conformalize()"
                    if settings.dressing
                    else "use preset='continuous' or 'precipitation'"
                )
            )
    return lines


def text(dataset: xr.Dataset, settings: Settings) -> str:
    """Return the description as plain text."""
    lines = (f"{heading + ':':<10}{line}" for heading, line in facts(dataset, settings).items())
    return "\n".join(["<cpit_xr.Model>", *lines])


def _span(counts: xr.DataArray) -> str:
    least, most = int(counts.min()), int(counts.max())
    return f"{most}" if least == most else f"{least} to {most}"
