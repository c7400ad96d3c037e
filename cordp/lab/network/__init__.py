"""A whole network on one machine, for a first try and for benchmarks."""
