"""Closed-form answers from a fitted model."""
