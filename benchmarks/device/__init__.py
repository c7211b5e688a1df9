"""A stand-in for a GPU: a second PyTorch device, which computes on the CPU but keeps CUDA's rules.

It refuses ``.numpy()``, tensors of two devices in one operation, and a CPU generator. It also counts what sets the time
of small work on a GPU. It shows nothing of CUDA's own kernels, rounding or speed. Loading it changes PyTorch for the
whole process, so give it a process of its own.
"""

import ctypes
import functools
import hashlib
import os
import subprocess
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import torch

NAME = "standin"
_SOURCE = Path(__file__).with_name("device.cpp")
_BUILD = Path(__file__).parents[2] / "build"


class Counts(NamedTuple):
    operations: int
    waits: int


def _built() -> Path:
    """The library for this source and this PyTorch, compiled if it is new."""
    digest = hashlib.sha256(_SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()
    library = _BUILD / f"device-{digest[:16]}.so"
    if not library.exists():
        _BUILD.mkdir(exist_ok=True)
        root = Path(torch.__file__).parent
        unfinished = library.with_suffix(f".{os.getpid()}")
        command = ["c++", "-std=c++20", "-shared", "-fPIC", f"-I{root / 'include'}", str(_SOURCE)]
        subprocess.run([*command, f"-L{root / 'lib'}", "-lc10", "-ltorch_cpu", "-o", str(unfinished)], check=True)
        unfinished.rename(library)
    return library


@functools.cache
def load() -> ctypes.CDLL:
    """Make ``torch.device(NAME)`` usable."""
    library = ctypes.CDLL(str(_built()))
    torch.utils.rename_privateuse1_backend(NAME)
    answers = {"is_available": True, "device_count": 1, "current_device": 0, "_is_in_bad_fork": False}
    answers |= {"manual_seed_all": None, "get_amp_supported_dtype": []}
    module = ModuleType(NAME)
    for name, answer in answers.items():
        setattr(module, name, lambda *arguments, answer=answer: answer)
    torch._register_device_module(NAME, module)
    return library


def count(work: Callable[[], object]) -> Counts:
    """What ``work`` does on the device."""
    totals = [ctypes.c_int64.in_dll(load(), name) for name in Counts._fields]
    before = [total.value for total in totals]
    work()
    return Counts(*(total.value - start for total, start in zip(totals, before, strict=True)))
