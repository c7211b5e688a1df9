"""How much work is done at a time, so that memory stays bounded whatever the size of the input."""

# Budgets, in entries of the largest temporary.
IN_CACHE = 2**17  # for work that makes a dozen temporaries, which should all stay in a CPU's cache
ORDINARY = 2**20
WIDE = 2**23  # for matrix products and GPUs, which gain from wide chunks


def per_chunk(entries_each: int, budget: int = ORDINARY) -> int:
    """How many items of this many entries to take at a time."""
    return max(1, budget // max(1, entries_each))
