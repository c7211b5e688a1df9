"""Choosing the next points of a design."""
