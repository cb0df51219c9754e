"""Integration and compression of kernels into matrices."""
