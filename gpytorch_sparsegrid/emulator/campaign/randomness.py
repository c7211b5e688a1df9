"""Fresh random numbers for calls that are made on a copy of the function, as in a fork or a pool's worker.

A copy starts from the state of the campaign's generators and hands none back, so every call would draw the same
numbers. Each call therefore seeds them from their state at the start of the campaign and from its row. That makes
the numbers differ between runs, whichever worker makes them, and lets a seeded campaign be repeated.
"""

import gc
import hashlib
import pickle
import random
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

_KINDS = (random.Random, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence, torch.Generator)
# Their code keeps no generator for the user but the shared ones, and searching it would slow every call.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "pandas", "sklearn", "gpytorch", "matplotlib"}
_MOST_OBJECTS = 20_000  # so that a function that holds much data is not slowed. The nearest objects come first.
_MOST_ENTRIES = 1_000  # a longer container is taken for data, which must not use up that allowance
_REPEATS = (
    "The function has a random generator of its own, and with timeout= or worker processes it runs on copies of "
    "that, so different runs can draw the same numbers."
)
_UNDECLARED = (
    f"{_REPEATS} That is right if it only builds fixed data. If it makes noise, pass likelihood=GaussianLikelihood(), "
    "and each call gets fresh numbers."
)
_UNREACHABLE = (
    f"{_REPEATS} It cannot be reseeded, since it is made during a call or spawns others. If it has a seed and makes "
    "noise, make it before calling emulate and draw from it directly."
)


def _shared_generators() -> list[object]:
    """Those of random, NumPy and torch."""
    return [random.random.__self__, np.random.random.__self__, torch.default_generator]  # type: ignore[attr-defined]


def _is_shared(generator: object) -> bool:
    return any(generator is each for each in _shared_generators())


def _generators(function: object) -> list[object]:
    """The shared generators, and then those that the function holds, in an order that a copy of it repeats.

    A shared one that it holds, as SciPy's distributions do, is listed again, since pickling makes a second of it.
    """
    found = _shared_generators()
    seen = {id(function): function}
    waiting = deque([function])
    left = _MOST_OBJECTS
    while waiting:
        holder = waiting.popleft()
        if issubclass(type(holder), _KINDS) and not isinstance(holder, random.SystemRandom):
            found.append(holder)
        members = _members(holder)[:left] if left else []
        left -= len(members)
        for member in members:
            if id(member) not in seen and type(member) not in (float, int, str):
                seen[id(member)] = member
                waiting.append(member)
    return found


def _members(holder: Any) -> list[object]:
    """The objects that ``holder`` refers to. Of a module, only those that some code names are of interest."""
    kind = type(holder)  # isinstance would run the code of a proxy
    if issubclass(kind, np.random.Generator):
        return [holder.bit_generator]
    if issubclass(kind, np.random.BitGenerator):
        return [holder.seed_seq]
    if issubclass(kind, (ModuleType, *_KINDS)):
        return []
    if issubclass(kind, type):
        return [] if _is_library(holder.__module__) else [*vars(holder).values(), *holder.__bases__]
    if kind is FunctionType:
        return _used_by(holder)
    if kind in (list, tuple, set, dict) and len(holder) > _MOST_ENTRIES:
        return []
    # The attributes come first, since the collector lists them at another depth once an object has been pickled.
    return [*_attributes(holder), *gc.get_referents(holder)]


def _attributes(holder: object) -> list[object]:
    try:
        return list(object.__getattribute__(holder, "__dict__").values())
    except AttributeError:
        return []


def _used_by(function: FunctionType) -> list[object]:
    members: list[object] = [function.__defaults__, function.__kwdefaults__, function.__dict__]
    members += gc.get_referents(*function.__closure__ or ())
    if _is_library(function.__globals__.get("__name__")):
        return members
    names = list(_names(function.__code__))
    members += [function.__globals__[name] for name in names if name in function.__globals__]
    members += [sys.modules[name] for name in names if name in sys.modules]  # imported inside the function
    modules: list[ModuleType] = []
    for member in members:  # it grows meanwhile, which follows names such as package.module.rng
        if type(member) is ModuleType and member not in modules and not _is_library(member.__name__):
            modules.append(member)
            members.extend(vars(member)[name] for name in names if name in vars(member))
    return members


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _digest(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest())


def _fingerprint(generator: Any) -> int:
    """A number that changes whenever the generator is drawn from."""
    if isinstance(generator, torch.Generator):
        return _digest(generator.get_state().numpy().tobytes())
    if isinstance(generator, random.Random):
        return _digest(pickle.dumps(generator.getstate()))
    if isinstance(generator, np.random.RandomState):
        return _digest(pickle.dumps(generator.get_state(legacy=False)))
    return _digest(pickle.dumps(generator.state))


def _reseed(generator: object, seed: int) -> bool:
    """Seed the generator in place, and return whether that is possible."""
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    elif isinstance(generator, np.random.RandomState):
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"], None)
        if kind is None:
            return False
        generator.set_state(kind(seed).state)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    else:
        return False
    return True


@dataclass(frozen=True)
class Seeds:
    """What the calls of one campaign derive their random numbers from.

    Attributes:
        fingerprints: Of each generator at the start of the campaign.
        shared: The places of those that are shared there.
        stochastic: Whether the user has declared noise. Only then are the function's own generators reseeded, since
            a deterministic function may build fixed data from one at its first call.
    """

    fingerprints: tuple[int, ...]
    shared: frozenset[int]
    stochastic: bool

    @classmethod
    def of(cls, function: object, stochastic: bool) -> "Seeds":
        generators = _generators(function)
        shared = frozenset(place for place, generator in enumerate(generators) if _is_shared(generator))
        return cls(tuple(map(_fingerprint, generators)), shared, stochastic)


class Draws:
    """Seeds the generators for the call that starts at ``row``, and afterwards tells which of them it used.

    ``owns_process`` is false where other threads may be using the shared generators, which are then left alone.
    """

    def __init__(self, function: object, seeds: Seeds, row: int, owns_process: bool) -> None:
        self._function = function
        self._seeds = seeds
        self._generators = _generators(function)[: len(seeds.fingerprints)]
        self._stale: set[int] = set()
        for place, generator in enumerate(self._generators):
            seed = _digest(f"{seeds.fingerprints[place]} {place} {row}".encode())
            may_reseed = seeds.stochastic or place in seeds.shared
            if _is_shared(generator):
                if owns_process:
                    _reseed(generator, seed)
            elif not (may_reseed and _reseed(generator, seed)):
                self._stale.add(place)
        self._before = [_fingerprint(generator) for generator in self._generators]

    def report(self) -> tuple[set[int], list[str]]:
        """The places of the generators that gave fresh numbers, and a warning if any other may have repeated."""
        used = {place for place, each in enumerate(self._generators) if _fingerprint(each) != self._before[place]}
        fresh = used - self._stale
        if not self._seeds.stochastic:
            return fresh, [_UNDECLARED] if used & self._stale else []
        made_one = len(_generators(self._function)) > len(self._generators)
        return fresh, [_UNREACHABLE] if made_one or used & self._stale else []


def advance(function: object, places: set[int]) -> None:
    """Move on the originals of generators that a copy has used, so that the next campaign draws other numbers."""
    for place, generator in enumerate(_generators(function)):
        if place in places:
            _reseed(generator, _fingerprint(generator))
