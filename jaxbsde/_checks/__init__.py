"""Errors in what the user passed."""
