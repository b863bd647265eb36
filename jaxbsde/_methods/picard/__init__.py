"""Algorithm 1 of Geiss and Labart."""
