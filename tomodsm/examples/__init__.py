"""Made-up scans and a baseline, for the demo, the notebooks, the tests and the benchmarks."""
