"""How the benchmarks take a time."""
