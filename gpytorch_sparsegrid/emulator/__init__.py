"""The toolkit on top of the plugin: a ready-made model, and all that fits, analyses and feeds it."""
