"""Benchmarks of rnnd beside its peers. `benches/run` sets them up and runs them."""
