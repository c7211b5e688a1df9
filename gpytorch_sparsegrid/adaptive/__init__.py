"""Choosing further points, and running a simulator on them."""
