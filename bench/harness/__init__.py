"""The benchmarks behind `bench/run`: `suites` measures, and the other modules serve it."""
