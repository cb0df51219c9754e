"""One-pass vector operations for large spaces."""
