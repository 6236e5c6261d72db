"""A model's forecasts beside the raw ensemble's: scored, tabulated and shown on a page."""
