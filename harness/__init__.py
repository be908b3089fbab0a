"""Real essop processes and private servers on loopback, for the tests and the benchmarks."""
