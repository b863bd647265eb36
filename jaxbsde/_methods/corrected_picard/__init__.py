"""The default method: a fit by Picard iteration, then one Newton step on fresh samples."""
