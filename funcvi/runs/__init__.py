"""What a method yields, the counted run, the verdict and the result."""
