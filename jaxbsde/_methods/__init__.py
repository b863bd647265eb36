"""The iteration schemes."""
