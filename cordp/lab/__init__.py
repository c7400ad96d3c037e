"""Experiments: simulation, baselines, the audit and benchmarks."""
