"""Reusable CPU memory. PyTorch keeps freed CUDA memory, but on the CPU each fresh page costs as much as its work."""

import contextlib
import math
import weakref
from collections import deque

import numpy as np
import torch
from torch import Tensor

_SMALLEST = 2**17  # entries; the system's allocator keeps less than this by itself
_KEPT = 6  # what an iteration of CG uses


class Workspace:
    """Lends buffers, and takes each back once no tensor shows it. They are freed with the workspace."""

    def __init__(self) -> None:
        self._idle: deque[np.ndarray] = deque(maxlen=_KEPT)

    def empty(self, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        """An uninitialised tensor like ``like``, of the given shape."""
        size = math.prod(shape)
        if not like.is_cpu or like.dtype != torch.float64 or size < _SMALLEST:
            return like.new_empty(shape)
        memory = self._take(size + 8)
        start = -memory.ctypes.data % 64 // 8  # PyTorch's alignment, on which the rounding of BLAS depends
        lent = memory[start : start + size].reshape(shape)
        weakref.finalize(lent, self._idle.append, memory)
        return torch.from_numpy(lent)

    def _take(self, size: int) -> np.ndarray:
        # A buffer leaves the queue before it is looked at, so two threads never get the same one.
        with contextlib.suppress(IndexError):
            for _ in range(len(self._idle)):
                memory = self._idle.popleft()
                if size <= len(memory) <= 1.5 * size:
                    return memory
                self._idle.append(memory)
        return np.empty(size)  # NumPy asks the system for huge pages, and PyTorch does not


def workspace(owner: object) -> Workspace:
    """For ``IndexSet.cached``: the one that a design's compiled work shares."""
    return Workspace()
