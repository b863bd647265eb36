"""Regression on the state, backward in time, then a correction on fresh samples."""
