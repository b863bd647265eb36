"""Arrays, tiles, devices, progress, and the reading of traced functions."""
