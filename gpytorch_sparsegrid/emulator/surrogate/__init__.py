"""A fitted model put to work: its mean as a small module, and its draws as functions."""
