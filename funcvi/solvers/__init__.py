"""The default method, and the solvers that it chooses from."""
