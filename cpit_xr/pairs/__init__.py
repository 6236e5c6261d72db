"""Forecasts beside their observations: dimensions, alignment, units, splits and blocks."""
