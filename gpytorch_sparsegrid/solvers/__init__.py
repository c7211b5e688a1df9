"""Solves and determinants on the rows that a user has: exact, dense or iterative."""
