"""Derivatives of Y0 with standard errors."""
