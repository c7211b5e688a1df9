"""The rows that a user has, located on a design."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import settings
from .._arrays import check_finite, from_host, to_numpy
from .._compat import change_count
from .._views import distinct_batches, same_view, sampled_rows
from .design import Design
from .grid import SparseGrid, design_of
from .index_set import IndexSet, KeepsTables


class RowTables(NamedTuple):
    slot: Tensor  # of each row
    row: Tensor  # the first of each slot; 0 where there is none
    observed: Tensor  # slots x 1: whether each has a row
    missing: Tensor  # the design points without a row (not listed for scattered rows)
    extra_rows: Tensor  # the first row of each extra point


class Rows(KeepsTables):
    """A map from rows to *slots*: the design's points in index-set order, then the distinct *extra* points.

    A design point with no row is *missing*. Several rows in one slot are *repeats*.
    """

    def __init__(self, index_set: IndexSet, slot: np.ndarray) -> None:
        super().__init__()
        self.index_set = index_set
        self.slot = slot
        self.count = np.bincount(slot, minlength=len(index_set))
        self.num_slots = len(self.count)
        self.num_extra = self.num_slots - len(index_set)
        self.num_missing = int(np.count_nonzero(self.count == 0))
        self.num_distinct = self.num_slots - self.num_missing
        self.has_repeats = len(slot) > self.num_distinct
        self.precision_reported = False  # so that a training loop is warned once

    def __len__(self) -> int:
        return len(self.slot)

    def __reduce__(self) -> tuple:
        return Rows, (self.index_set, self.slot)

    @property
    def is_whole(self) -> bool:
        """Whether the rows are the design itself, in some order."""
        return not (self.num_extra or self.num_missing or self.has_repeats)

    @property
    def is_scattered(self) -> bool:
        """Whether the rows hold so little of the design that its structure is of no help."""
        return 2 * self.num_missing > len(self.index_set)

    def same_places(self, other: "Rows") -> bool:
        """Whether both have their rows in the same slots of equal index sets."""
        mine = self.index_set
        theirs = other.index_set
        pairs = [(self.slot, other.slot), (mine.parent, theirs.parent), (mine.code, theirs.code)]
        return mine.dim == theirs.dim and all(a is b or np.array_equal(a, b) for a, b in pairs)

    def with_free_rows(self, start: int, noisy: bool) -> "Rows":
        """The same with each row from ``start`` on as an extra point of its own, which derivatives can reach.

        Without noise a repeat stays merged, since moving it apart would make the covariance singular.
        """
        size = len(self.index_set)
        free = np.arange(start, len(self))
        alone = self.count[self.slot[free]] == 1
        free = free[(alone & (self.slot[free] < size)) | (~alone & noisy)]
        if not len(free):
            return self
        slot = self.slot.copy()
        slot[free] = self.num_slots + np.arange(len(free))
        slot[slot >= size] = size + np.unique(slot[slot >= size], return_inverse=True)[1]
        return Rows(self.index_set, slot)

    def tables(self, device: torch.device) -> RowTables:
        return self.cached(_row_tables, device)


def _row_tables(rows: Rows, device: torch.device) -> RowTables:
    row = np.zeros(rows.num_slots, dtype=np.int64)
    row[rows.slot[::-1]] = np.arange(len(rows))[::-1]
    missing = np.flatnonzero(rows.count[: 0 if rows.is_scattered else None] == 0)
    arrays = (
        rows.slot.astype(np.int32),
        row.astype(np.int32),
        rows.count[:, None] > 0,
        missing,
        row[len(rows.index_set) :],
    )
    return RowTables(*(from_host(array, device) for array in arrays))


def whole_rows(design: Design) -> Rows:
    """The design's own points. They are kept with it, since their tables cost several training steps."""
    return design.index_set.cached(_whole_rows, design)


def _whole_rows(index_set: IndexSet, design: Design) -> Rows:
    return Rows(index_set, design.order)


def _too_irregular(design: Design, detail: str) -> ValueError:
    return ValueError(
        f"The rows are too far from the kernel's design of {len(design):,} points: {detail}. Missing and extra "
        f"rows together may number {settings.max_irregular_rows.value():,}. Check that the inputs are in the "
        "design's units, use a design that holds more of them, or raise "
        "gpytorch_sparsegrid.settings.max_irregular_rows."
    )


def _locate(design: Design, x: np.ndarray) -> np.ndarray:
    """Each row's number in the index set, or -1."""
    points = []
    off = 0
    for paths, on_nodes in design.finder.chunks(x):
        points.append(np.where(on_nodes, design.index_set.find(paths), -1))
        off += int(np.count_nonzero(points[-1] < 0))
        if off > settings.max_irregular_rows.value():
            check_finite(x[: sum(map(len, points))], "The inputs")
            raise _too_irregular(design, f"at least {off:,} lie off it")
    return np.concatenate(points)


def scattered_rows(design: Design, x: Tensor, *, merge: bool) -> Rows:
    """Every row as an extra point, for dense algebra. ``merge`` puts equal rows in one slot."""
    number = _distinct(_batches(x)) if merge else np.arange(x.shape[-2])
    return Rows(design.index_set, len(design) + number)


def _batches(x: Tensor) -> np.ndarray:
    return to_numpy(distinct_batches(x), "The inputs").reshape(-1, *x.shape[-2:])


def _distinct(batches: np.ndarray) -> np.ndarray:
    """Numbers the rows so that those that are equal in every batch share a number."""
    check_finite(batches, "The inputs")
    return np.unique(np.concatenate(batches, axis=1), axis=0, return_inverse=True)[1].ravel()


def match_rows(design: Design, x: Tensor) -> Rows:
    """Locate ``... x n x d`` rows. One that is not the same design point in every batch is an extra point."""
    index_set = design.index_set
    limit = settings.max_irregular_rows.value()
    x = distinct_batches(x)
    if x.shape[:-2].numel() == 1 and design.is_points(x.reshape(x.shape[-2:])):
        return Rows(index_set, design.order)
    batches = _batches(x)
    slot = _locate(design, batches[0])
    differing = (batches[1:] != batches[0]).any((0, 2))
    slot[differing] = -1
    extra = np.flatnonzero(slot < 0)
    if len(extra):
        check_finite(batches, "The inputs")
        slot[extra] = len(index_set) + _distinct(batches[:, extra])
    rows = Rows(index_set, slot)
    # A few scattered rows are solved densely, so it does not matter how many design points they leave out.
    if rows.num_missing + rows.num_extra > limit and not (rows.is_scattered and len(rows) <= limit):
        if differing.any():
            raise ValueError(
                f"{np.count_nonzero(differing):,} rows differ between the batches, and each such row counts as off "
                f"the design, past the limit of {limit:,}. Give every batch its design points in the same rows, or "
                "use one model for each. For cross-validation, leave_one_out needs no folds."
            )
        raise _too_irregular(design, f"{rows.num_missing:,} of them are missing and {rows.num_extra:,} are extra")
    return rows


class RowCache:
    """Remembers the last rows matched, because matching costs many training steps."""

    def __init__(self, grid: SparseGrid) -> None:
        self.grid = grid
        self.design = design_of(grid)
        self._last: _Matched | None = None

    def __reduce__(self) -> tuple:
        return RowCache, (self.grid,)

    def __deepcopy__(self, memo: dict) -> "RowCache":
        return self

    @property
    def last_length(self) -> int:
        """The number of rows last matched, and at first that of the design."""
        last = self._last
        return len(self.design if last is None else last.rows)

    def match(self, x: Tensor, thorough: bool = False) -> Rows:
        """Unless ``thorough``, the very tensor of the last call has only a sample of its rows compared."""
        design = self.design
        last = self._last
        x = distinct_batches(x.detach())
        version = -1 if x.is_inference() else change_count(x)
        if last is not None and not thorough and last.version == version >= 0 and same_view(last.x, x):
            # An edit through NumPy or .data leaves the version as it was.
            sample = sampled_rows(x)
            if design.same_fingerprints(design.fingerprints(x[..., sample, :]), last.fingerprints[..., sample]):
                return last.rows
        fingerprints = design.fingerprints(x)
        known = last is not None and last.x.device == x.device
        if last is not None and known and design.same_fingerprints(fingerprints, last.fingerprints):
            rows = last.rows
        else:
            rows = match_rows(design, x)
        if not rows.is_scattered:
            self._last = _Matched(x, version, fingerprints, rows)
        return rows


class _Matched(NamedTuple):
    x: Tensor  # held so that no other tensor gets its address
    version: int
    fingerprints: Tensor
    rows: Rows
