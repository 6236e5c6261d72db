"""Fitting: settings, bias correction, rank calibration and the Model."""
