"""Sweeps, basis sums and one-dimensional factors, in plain PyTorch."""
