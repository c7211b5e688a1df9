"""Solves, determinants and predictions for a covariance on the rows that a user has."""
