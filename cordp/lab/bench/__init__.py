"""Benchmarks of cost. Each suite returns the rows of one table."""
