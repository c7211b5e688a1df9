"""Measurements of speed and accuracy. Run each module from the repository root with ``python -m``."""
