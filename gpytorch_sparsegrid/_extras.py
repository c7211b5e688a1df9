"""Importing what an extra installs."""

from importlib import import_module
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: install gpytorch-sparsegrid with its {extra!r} extra.") from error
