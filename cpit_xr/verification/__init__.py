"""Scores, their significance and their plots."""
