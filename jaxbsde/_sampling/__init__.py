"""Keys to increments, paths and likelihood weights."""
