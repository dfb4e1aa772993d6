"""The solvers that the benchmark times. Each has `solve`, `gradient` and `ensemble`."""
