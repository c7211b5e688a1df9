"""Covariance functions with frozen parameters, as the solvers and the operators evaluate them."""
