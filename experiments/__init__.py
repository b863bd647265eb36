"""Benchmarks and studies. Run each from the repository's root as `python -m experiments.NAME`."""
