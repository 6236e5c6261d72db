"""Our best settings, for data in any units and records of any length."""

from __future__ import annotations

from typing import Any

from cpit_xr.calibration.transforms import Sqrt


def preset_options(preset: str | None, n_cases: int, days_covered: float) -> dict[str, Any]:
    """Return the options that `preset` stands for, given the size of the training record."""
    if preset is None:
        return {}
    options: dict[str, Any] = {"likelihood": "logistic", "dressing": 0.7, "folds": 5}
    if preset == "precipitation":
        options |= {"transform": Sqrt(), "bounds": (0, None)}
    return options
