"""Calibrated predictive distributions from ensemble forecasts, for xarray."""
