"""``fit``: learning the default kernel, or maximising the likelihood."""
