"""The chaos basis: projection, conditional expectations and their two derivatives."""
