"""Benchmarks and experiments. Run them through the Makefile."""
