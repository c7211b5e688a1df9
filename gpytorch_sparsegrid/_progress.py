"""A progress bar for any loop that turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")

QUIET_SECONDS = 2.0
_is_wanted = ContextVar("progress is wanted", default=True)


@contextmanager
def progress_shown(is_wanted: bool) -> Iterator[None]:
    """Turn the bars of the block off, unless they are wanted."""
    token = _is_wanted.set(is_wanted and _is_wanted.get())
    try:
        yield
    finally:
        _is_wanted.reset(token)


def progress_bar(is_wanted: bool, **options: Any) -> tqdm:
    """A bar that appears once its loop has taken a while."""
    if not (is_wanted and _is_wanted.get()):
        options["disable"] = True  # passing False would override TQDM_DISABLE
    return tqdm(delay=QUIET_SECONDS, **options)


def with_progress(items: Iterable[T], unit: str, total: int | None = None) -> Iterator[T]:
    """The items. The bar is made only once they have taken a while, since most loops cost less than a bar does."""
    remaining = iter(items)
    start = time.monotonic()
    for done, item in enumerate(remaining, 1):
        yield item
        is_long = done != total and time.monotonic() - start > QUIET_SECONDS
        if is_long and _is_wanted.get() and sys.stderr is not None:
            yield from tqdm(remaining, "gpytorch_sparsegrid", total, leave=False, unit=f" {unit}", initial=done)
