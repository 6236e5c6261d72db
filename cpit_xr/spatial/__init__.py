"""Regions, cell areas and the functionals that turn a field into a target."""
