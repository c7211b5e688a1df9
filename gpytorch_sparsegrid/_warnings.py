"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType

# A warning may come from deep inside a call that passes through these, back and forth.
_LIBRARIES = {"gpytorch_sparsegrid", "gpytorch", "linear_operator", "botorch", "torch", "contextlib", "functools"}


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Give a warning, attributed to the nearest caller outside this package and the libraries that it plugs into."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
