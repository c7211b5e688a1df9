"""Names for the kinds of value that users pass."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike
from torch import Tensor


class Frame(Protocol):
    """A table with named columns, such as a pandas or Polars DataFrame. Neither library is required."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Numbers: TypeAlias = Tensor | ArrayLike
Table: TypeAlias = Numbers | Frame | Mapping[str, Any]  # with a row for each point or run
Bounds: TypeAlias = Numbers | Mapping[str, Any]  # 2 x d, or named inputs
BaseKernels: TypeAlias = Kernel | Sequence[Kernel]  # one for all inputs, or one for each
