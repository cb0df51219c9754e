"""Meshes with their basis functions and quadrature."""
