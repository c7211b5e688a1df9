"""The ready-made model and its file format."""
