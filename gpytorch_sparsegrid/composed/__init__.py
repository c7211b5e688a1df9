"""Sums, products and tasks of kernels, each solved by the structure that it has."""
