"""Scores, integrals, effects and Sobol indices of a fitted model."""
