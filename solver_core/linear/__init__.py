"""One interface to the linear solvers."""
