"""Predictive distributions and the questions that they answer."""
