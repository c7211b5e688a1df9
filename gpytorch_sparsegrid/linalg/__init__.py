"""Sweeps, basis sums and the other array algorithms, in PyTorch and in the optional compiled back end."""
