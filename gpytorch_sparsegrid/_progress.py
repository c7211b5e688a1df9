"""A progress bar for any loop that turns out to be long."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")

QUIET_SECONDS = 2.0


def with_progress(items: Iterable[T], unit: str, total: int | None = None) -> Iterator[T]:
    """The items. The bar is made only once they have taken a while, since most loops cost less than a bar does."""
    remaining = iter(items)
    start = time.monotonic()
    for done, item in enumerate(remaining, 1):
        yield item
        if time.monotonic() - start > QUIET_SECONDS:
            yield from tqdm(remaining, "gpytorch_sparsegrid", total, leave=False, unit=f" {unit}", initial=done)
