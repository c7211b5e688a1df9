"""A progress bar for any loop that turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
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


class Progress:
    """A count of finished steps, which becomes a bar once they have taken a while.

    Most loops cost less than a bar does. Making one also fixes the start method of ``multiprocessing``.

    Args:
        is_wanted: Whether a bar may appear.
        done: The steps that were finished before.
        total: All steps, if that is known.
        options: For tqdm.
    """

    def __init__(self, is_wanted: bool = True, done: int = 0, total: int | None = None, **options: Any) -> None:
        self._is_wanted = is_wanted and _is_wanted.get() and sys.stderr is not None
        self._done = done
        self._total = total
        self._options = options
        self._start = time.monotonic()
        self._bar: tqdm | None = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self._is_wanted and self._done != self._total and time.monotonic() - self._start > QUIET_SECONDS:
            self._bar = tqdm(initial=self._done, total=self._total, **self._options)

    def show(self, **values: Any) -> None:
        """Put these beside the bar."""
        if self._bar is not None:
            self._bar.set_postfix(values, refresh=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def with_progress(items: Iterable[T], unit: str, total: int | None = None) -> Iterator[T]:
    """The items, with a bar if they take a while."""
    with closing(Progress(total=total, desc="gpytorch_sparsegrid", unit=f" {unit}", leave=False)) as progress:
        for item in items:
            yield item
            progress.advance()
