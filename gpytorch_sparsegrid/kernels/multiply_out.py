"""Multiplying out a tree of GPyTorch kernels into terms, without evaluating any of them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .._compat import fourier_features, task_covariance
from ..covariances.axis_kernels import AxisKernels
from ..covariances.base_kernels import ModuleKernels
from ..covariances.multiplied import MultipliedKernels
from ..covariances.product import ProductFunction
from ..covariances.standins import shallow_copy
from ..covariances.terms import TASK_COLUMN, TaskCovariance, Term, Unstructured, take_columns
from ..designs.grid import design_of
from ..linalg.batching import side_by_side
from ..operators.product import ProductOperator
from .base_kernels import GeneralMaternKernel, PowerExponentialKernel
from .probing import Calling, described

_SEPARABLE = (kernels.RBFKernel, GeneralMaternKernel, PowerExponentialKernel)
_MOST_FEATURES = 1000  # of a polynomial kernel that counts as of low rank


class DesignKernel(Kernel):
    """A product kernel that knows its design."""

    @abstractmethod
    def product(self, x1: Tensor, x2: Tensor) -> ProductOperator:
        """The kernel between the points, not yet evaluated."""


class Expanded(Kernel):
    """A stock sum or product, or else just its ``base_kernel``, whose ``forward`` goes through :func:`expand`."""


class _Leaf(NamedTuple):
    kernel: Kernel
    columns: tuple[int, ...]


class _Monomial(NamedTuple):
    scales: tuple[Tensor, ...]
    leaves: tuple[_Leaf, ...]


def _is(kernel: Kernel, *classes: Any) -> bool:
    """Whether it computes what one of the classes does. A subclass with its own ``forward`` may do anything."""
    is_ours = isinstance(kernel, Expanded)
    return any(isinstance(kernel, cls) and (is_ours or type(kernel).forward is cls.forward) for cls in classes)


def _selected(kernel: Kernel, columns: tuple[int, ...]) -> tuple[int, ...]:
    return columns if kernel.active_dims is None else tuple(columns[i] for i in kernel.active_dims.flatten().tolist())


def _monomials(kernel: Any, columns: tuple[int, ...]) -> list[_Monomial]:
    """As in GPyTorch, sums and products apply their children's ``active_dims``, and other parents do not."""
    if isinstance(kernel, Expanded) and hasattr(kernel, "base_kernel"):
        own = kernel.columns
        return _monomials(
            kernel.base_kernel, tuple(columns[i] for i in own) if own else _selected(kernel.base_kernel, columns)
        )
    if _is(kernel, kernels.ScaleKernel):
        return [_Monomial((kernel.outputscale, *s), leaves) for s, leaves in _monomials(kernel.base_kernel, columns)]
    if _is(kernel, kernels.ConstantKernel):
        return [_Monomial((kernel.constant[..., 0],), ())]
    if _is(kernel, kernels.LCMKernel):
        return [monomial for part in kernel.covar_module_list for monomial in _monomials(part, columns)]
    if _is(kernel, kernels.MultitaskKernel):
        tasks = kernel.task_covar_module
        data = _monomials(kernel.data_covar_module, columns)
        if kernel.num_tasks == 1:  # which gets no column
            return [_Monomial((task_covariance(tasks)[..., 0, 0], *scales), leaves) for scales, leaves in data]
        return [_Monomial(scales, (_Leaf(tasks, (TASK_COLUMN,)), *leaves)) for scales, leaves in data]
    if not _is(kernel, kernels.AdditiveKernel, kernels.ProductKernel) or _is_one_dimensional(kernel, columns):
        return [_Monomial((), (_Leaf(kernel, columns),))]
    parts = [_monomials(part, _selected(part, columns)) for part in kernel.kernels]
    if isinstance(kernel, kernels.AdditiveKernel):
        return [monomial for part in parts for monomial in part]
    return [_Monomial(*(sum(fields, ()) for fields in zip(*factors, strict=True))) for factors in product(*parts)]


def _is_one_dimensional(kernel: Kernel, columns: tuple[int, ...]) -> bool:
    """Whether a whole sum or product can serve as one factor, which saves multiplying it out."""
    special = (DesignKernel, kernels.IndexKernel, kernels.MultitaskKernel)
    return len(columns) == 1 and not any(isinstance(part, special) for part in kernel.modules())


def _polynomial_features(kernel: kernels.PolynomialKernel, x: Tensor) -> Tensor:
    """By the multinomial theorem, with the root of the offset as one more input."""
    x = side_by_side(x, kernel.offset.sqrt()[..., None].expand(*kernel.batch_shape, x.shape[-2], 1))
    choices = list(combinations_with_replacement(range(x.shape[-1]), int(kernel.power)))
    ways = [math.factorial(len(c)) / math.prod(math.factorial(c.count(i)) for i in set(c)) for c in choices]
    return x[..., torch.tensor(choices, device=x.device)].prod(-1) * x.new_tensor(ways).sqrt()


def _features(leaf: _Leaf) -> Callable[[Tensor], Tensor] | None:
    """The map to ``U`` with ``k = U Uᵀ``, for a kernel of low rank."""
    kernel, columns = leaf
    if _is(kernel, kernels.LinearKernel):
        return lambda x: take_columns(x, columns).double() * kernel.variance.sqrt()
    if _is(kernel, kernels.RFFKernel):
        return lambda x: fourier_features(kernel, take_columns(x, columns).double())
    is_polynomial = _is(kernel, kernels.PolynomialKernel) and kernel.power == int(kernel.power) > 0
    if is_polynomial and math.comb(len(columns) + int(kernel.power), len(columns)) <= _MOST_FEATURES:
        return lambda x: _polynomial_features(kernel, take_columns(x, columns).double())
    return None


def _unstructured(leaf: _Leaf) -> Unstructured:
    def evaluate(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        first, second = (take_columns(x, leaf.columns).double() for x in (x1, x2))
        if not diag:
            return to_dense(leaf.kernel.forward(first, second))
        # Not every kernel's diag=True takes different points, but each takes a batch of single ones.
        batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2], leaf.kernel.batch_shape)
        first, second = (x.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2) for x in (first, second))
        return to_dense(leaf.kernel.forward(first, second))[..., 0, 0].movedim(0, -1)

    cause = f"{type(leaf.kernel).__name__} is neither of low rank nor a factor on the inputs of one design"
    return Unstructured(evaluate, cause, "Use one SparseGridKernel for all the inputs, with a base kernel for each.")


class _TermBuilder:
    def __init__(self, monomials: list[_Monomial], like: Tensor) -> None:
        self._like = like
        leaves = {leaf for monomial in monomials for leaf in monomial.leaves}
        self._products = {
            leaf: leaf.kernel.product(*[like.new_zeros(0, len(leaf.columns))] * 2)
            for monomial in monomials
            for leaf in monomial.leaves
            if isinstance(leaf.kernel, DesignKernel)
        }
        self._tasks = {
            leaf: TaskCovariance(leaf.columns[0], task_covariance(leaf.kernel))
            for leaf in leaves
            if _is(leaf.kernel, kernels.IndexKernel) and len(leaf.columns) == 1
        }

    def _is_separable(self, leaf: _Leaf) -> bool:
        # As a factor, a kernel of low rank would be singular on the nodes.
        if leaf in self._tasks or _features(leaf) or len(set(leaf.columns)) < len(leaf.columns):
            return False
        return leaf in self._products or len(leaf.columns) == 1 or _is(leaf.kernel, *_SEPARABLE)

    def _axis_kernels(self, leaf: _Leaf) -> AxisKernels:
        if leaf in self._products:
            return self._products[leaf].function.axes
        # A kernel of the user's may rely on GPyTorch's distances, which are never exactly zero.
        is_stock = all(type(part).__module__.startswith(("gpytorch", "torch")) for part in leaf.kernel.modules())
        calling = Calling(paired=_is(leaf.kernel, *_SEPARABLE), apart=not is_stock)
        return ModuleKernels([described(leaf.kernel, len(leaf.columns), calling)])

    def _product(self, host: _Leaf, factors: Sequence[_Leaf]) -> ProductFunction:
        """The product of the factors, on the design of the host."""
        function = self._products[host].function
        if list(factors) == [host]:
            return function
        parts = [(self._axis_kernels(leaf), [host.columns.index(each) for each in leaf.columns]) for leaf in factors]
        return replace(function, axes=MultipliedKernels(parts))

    def _can_join(self, leaf: _Leaf, host: _Leaf) -> bool:
        """Whether the leaf can be a factor on the host's design. All its factors must see the same coordinates."""
        is_mapped = any(
            each in self._products and design_of(each.kernel.grid).original is not None for each in (leaf, host)
        )
        if is_mapped:
            return leaf == host
        return set(leaf.columns) <= set(host.columns)

    def _factors(self, leaves: Sequence[_Leaf]) -> tuple[_Leaf | None, list[_Leaf]]:
        """The design that holds the most of the leaves as factors, and those leaves."""
        candidates = [leaf for leaf in leaves if self._is_separable(leaf)]
        if not candidates:
            return None, []
        hosts = sorted(self._products, key=lambda host: host not in leaves)
        options = [(host, [leaf for leaf in candidates if self._can_join(leaf, host)]) for host in hosts]
        return max(options, key=lambda option: len(option[1]))

    def term(self, monomial: _Monomial) -> Term:
        host, factors = self._factors(monomial.leaves)
        scales = [*monomial.scales, *(self._products[leaf].scale for leaf in factors if leaf in self._products)]
        term = Term(reduce(torch.mul, scales, self._like))
        if host is not None and factors:
            term = term._replace(product=self._product(host, factors), columns=host.columns)
        for leaf in monomial.leaves:
            if leaf in factors:
                continue
            if leaf in self._tasks and term.tasks is None:
                term = term._replace(tasks=self._tasks[leaf])
            elif leaf in self._tasks and term.tasks is not None and term.tasks.column == leaf.columns[0]:
                term = term._replace(
                    tasks=TaskCovariance(term.tasks.column, term.tasks.matrix * self._tasks[leaf].matrix)
                )
            elif features := self._tasks[leaf].features if leaf in self._tasks else _features(leaf):
                term = term._replace(features=(*term.features, features))
            else:
                term = term._replace(others=(*term.others, _unstructured(leaf)))
        return term


def draw_features(kernel: Kernel, dim: int) -> None:
    """An ``RFFKernel`` may draw its own on its first call, which a frozen copy would not keep."""
    if any(isinstance(part, kernels.RFFKernel) and not hasattr(part, "randn_weights") for part in kernel.modules()):
        for monomial in _monomials(kernel, tuple(range(dim))):
            for part, columns in monomial.leaves:
                part.forward(*[next(kernel.parameters()).new_zeros(1, len(columns))] * 2)


def expand(kernel: Kernel, names: Sequence[str], dim: int, like: Tensor, tensors: Sequence[Tensor]) -> list[Term]:
    """The terms of ``kernel`` on ``dim`` columns, with the named tensors. ``like`` is a float64 one."""
    monomials = _monomials(shallow_copy(kernel, dict(zip(names, tensors, strict=True))), tuple(range(dim)))
    builder = _TermBuilder(monomials, like)
    return [builder.term(monomial) for monomial in monomials]
