"""``emulate`` beside other methods that are given as many runs, on published test functions."""
