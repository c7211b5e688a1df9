"""Whether a function that has run on a tensor was written for tensors or for NumPy's arrays.

Most code means the same for both. A few operations do not, such as ``var``, which divides by n - 1 in torch and by n
in NumPy. Watching the function's operations finds those without running any point twice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Methods that arrays and tensors both have, with different meanings. The second set differs only along an axis.
_DIFFERENT = {"var", "std", "sort", "repeat", "nonzero", "put", "resize"}
_DIFFERENT_ALONG_AXIS = {"max", "min"}
# The names by which torch reports Python's operators and iteration.
_OPERATORS = {"add", "sub", "mul", "div", "pow", "neg", "positive", "abs", "matmul", "remainder", "floor_divide"}
_OPERATORS |= {"eq", "ne", "lt", "le", "gt", "ge", "dim", "unbind"}
_TORCH_KEYWORDS = {"dim", "keepdim", "unbiased", "correction", "descending", "as_tuple"}
_NUMPY_KEYWORDS = {"axis", "keepdims"}


class Dialect(TorchFunctionMode):
    """Notes what the tensor operations in a ``with`` block show about their author. It changes none of them.

    Attributes:
        needs_torch: Some operation does not exist for arrays.
        calls_numpy: A tensor was passed to NumPy.
        spells_numpy: A method was given one of NumPy's keywords, which torch accepts too.
        difference: The first operation that means something else for arrays.
        rounds: Some step was made in float32, as ``0.1 * (x > 0)`` is, where NumPy has float64.
    """

    def __init__(self) -> None:
        super().__init__()
        self.needs_torch = False
        self.calls_numpy = False
        self.spells_numpy = False
        self.difference: str | None = None
        self.rounds = False

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Only after it has worked: NumPy tries a tensor's methods and falls back on its own.
        if not torch.compiler.is_compiling() and not self.needs_torch:
            self._note(func, args, kwargs or {})
            if isinstance(result, Tensor) and result.dtype == torch.float32:
                self.rounds = True
            # torch turns NumPy's booleans into bytes, so that ~mask is true everywhere.
            if getattr(func, "__name__", "") == "__array_wrap__" and result.dtype == torch.uint8:
                self.difference = self.difference or "a mask from NumPy"
        return result

    def _note(self, func: Callable, args: tuple, kwargs: dict) -> None:
        name = getattr(func, "__name__", "")
        is_in_place = name.removesuffix("_") in _OPERATORS and name.endswith("_")
        if name in ("__array__", "__array_wrap__"):
            self.calls_numpy = True
        elif is_in_place or name in ("__ipow__", "__idiv__", "__ifloordiv__", "__imod__"):
            if args[0].dim() == 0:  # NumPy makes a new number, and torch changes it under all its names
                self.difference = self.difference or "an operator such as += on a single number"
        elif name.startswith("__") or func in (torch.tensor, torch.as_tensor):
            pass  # these take arrays too
        elif _needs_torch(func, name, kwargs):
            self.needs_torch = True
        else:
            if _NUMPY_KEYWORDS & kwargs.keys():
                self.spells_numpy = True
            has_axis = len(args) > 1 or "axis" in kwargs
            if name in _DIFFERENT or (name in _DIFFERENT_ALONG_AXIS and has_axis):
                self.difference = self.difference or f".{name}()"

    @property
    def wants_arrays(self) -> bool:
        """Whether the function looks like NumPy code, and would give other values on an array."""
        looks_like_numpy = (self.calls_numpy or self.spells_numpy) and not self.needs_torch
        return looks_like_numpy and (self.difference is not None or (self.rounds and self.calls_numpy))

    def warnings(self, got_arrays: bool) -> list[str]:
        """A warning if the choice between arrays and tensors changes the values, and was a guess."""
        if self.difference is None or self.needs_torch or (got_arrays and self.calls_numpy):
            return []
        return [
            f"The function uses {self.difference}, which can give other values for a NumPy array than for a tensor, "
            f"and its code does not show which it expects. It was given {'arrays' if got_arrays else 'tensors'}. Say "
            "which is right with arrays=True or arrays=False, and if that is the other, start another checkpoint."
        ]


def _needs_torch(func: Callable, name: str, kwargs: dict) -> bool:
    if getattr(torch, name, None) is func or _TORCH_KEYWORDS & kwargs.keys():
        return True
    # An array has a size and a view too, but neither can be called as a tensor's is.
    return name in ("size", "view") or not (name in _OPERATORS or hasattr(np.ndarray, name))
