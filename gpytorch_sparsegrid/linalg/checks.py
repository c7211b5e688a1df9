"""Checks of tensors' values. Reading a value makes the host wait for a GPU, so they can be read together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_pending: ContextVar[list[tuple[Tensor, Callable[[], None]]] | None] = ContextVar("pending checks", default=None)


def when(flags: Tensor, report: Callable[[], None]) -> None:
    """Call ``report``, which raises or warns, if any flag is set."""
    if (pending := _pending.get()) is not None:
        pending.append((flags.any(), report))
    elif flags.any():
        report()


@contextmanager
def checked_together() -> Iterator[None]:
    """Postpone the block's checks to its end. Nothing computed in it may be kept if it raises."""
    pending: list[tuple[Tensor, Callable[[], None]]] = []
    token = _pending.set(pending)
    try:
        yield
    finally:  # also on an error, whose cause is likely to be among the checks
        _pending.reset(token)
        if pending and torch.stack([flag for flag, _ in pending]).any():
            for flag, report in pending:
                when(flag, report)
