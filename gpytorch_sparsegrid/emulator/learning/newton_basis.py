"""Nested one-dimensional bases, and the kernels that are built from them with no loss of digits."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._chunks import per_chunk
from ...linalg.batching import map_chunks

# The orders of a basis. Any positive order p is the Matérn kernel of smoothness p - 1/2.
POLYNOMIAL = 0
LABELS = -1  # any two different values are equally far apart
_SAME_LABEL = 1e-5  # a distance on the unit interval, since nodes may have passed through float32
# A Matérn kernel is exp(-r) times a polynomial in r. These are its coefficients from r to r⁴, for each order.
MATERN_TERMS = (
    (1, 1 / 3, 0, 0),  # a polynomial's remainder is modulated by Matérn 5/2
    (0, 0, 0, 0),
    (1, 0, 0, 0),
    (1, 1 / 3, 0, 0),
    (1, 2 / 5, 1 / 15, 0),
    (1, 3 / 7, 2 / 21, 1 / 105),
)
_LEAST_PIVOT = 1e-13  # a smaller Cholesky pivot has under three correct digits
STATIONARY_JITTER = 1e-13


class Kind(NamedTuple):
    """What makes a basis. Tensors of kinds end in these entries. Those of format 2 have only the first four."""

    order: int
    lengthscale: float
    warp: float = 0.0
    stationary: bool = False  # if so, function 0 is the kernel at the first node, and otherwise it is constant
    roughness: float = 0.0  # the share of Matérn 3/2, at the same rate, in a smoother kernel
    tilt: float = 0.0  # the logarithm of the growth of the standard deviation along the warped interval


def kind_field(kinds: Tensor, name: str) -> Tensor:
    """One entry of :class:`Kind`, from a tensor of kinds."""
    return kinds[..., Kind._fields.index(name)]


def warped(x: Tensor, warp: Tensor) -> Tensor:
    """A logarithmic map of the unit interval to itself, whose slope falls by the factor ``e^warp`` along it."""
    if not warp.any():
        return x
    strength = warp.abs().clamp_min(1e-3)
    stretch = strength.expm1() * torch.where(warp > 0, x, 1 - x)
    inside = stretch.clamp_min(-0.5)  # beyond, the logarithm goes on as its tangent
    mapped = (inside.log1p() + 2 * (stretch - inside)) / strength
    return torch.where(warp == 0, x, torch.where(warp > 0, mapped, 1 - mapped))


class NewtonBases:
    """For each dimension, functions of which number ``n`` is 1 at node ``n`` and 0 at the nodes before it.

    They are Newton polynomials, or the Newton basis of a *parent* kernel. Unless it is stationary, the parent is
    that of ``f - f(first node)`` for a Matérn process ``f``. Coordinates are ``... x d x P1 x P2``, on the scale
    of the unit interval.

    Args:
        nodes: ``d x width``.
        used: ``d x width``, false past a dimension's last node.
        kinds: ``... x d x fields``.

    Attributes:
        lower: ``... x d x width x width``: function ``n`` at node ``m``, padded with the identity.
        deviations: ``... x d x width x 1``: of the coefficients under the parent.
        is_usable: ``... x d``, false where the nodes are too many or too close for that kind.
    """

    def __init__(self, nodes: Tensor, used: Tensor, kinds: Tensor) -> None:
        kinds = pad(kinds, (0, len(Kind._fields) - kinds.shape[-1]))
        order, lengthscale, self._warp, stationary, roughness, self._tilt = kinds[..., None, None].unbind(-3)
        self._is_polynomial = order == POLYNOMIAL
        self._is_label = order == LABELS
        self._is_stationary = stationary > 0
        self._used = used[:, :, None]
        order = order.abs()  # labels have the exponential kernel, at a distance of 1
        self._has_kink = order == 1
        self._rate = torch.where(order > 0, 2 * order - 1, 5).sqrt() / lengthscale
        linear, *higher = kinds.new_tensor(MATERN_TERMS)[order.long()].unbind(-1)
        needed = higher[: max(1, int(order.max()) - 2)]  # the others are zero
        self._terms = [linear, *((1 - roughness) * term for term in needed)]
        self._nodes = warped(nodes[:, :, None], self._warp)

        identity = torch.eye(nodes.shape[-1], dtype=nodes.dtype, device=nodes.device)
        raw = self._raw(self._nodes.mT)[0]
        known = self._used & self._used.mT
        anchor = (identity[0] + identity[:, :1] > 0) & ~self._is_stationary
        parent = torch.where(known & ~self._is_polynomial & ~anchor, raw, identity)
        root, info = torch.linalg.cholesky_ex(parent + STATIONARY_JITTER * self._is_stationary * identity.double())
        pivots = root.diagonal(dim1=-2, dim2=-1).square()
        is_stable = (info == 0) & (pivots > _LEAST_PIVOT * self._rate[..., 0].clamp_max(1)).all(-1)
        root = torch.where((info == 0)[..., None, None], root, identity)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        values = torch.where(self._is_stationary, root.mT, torch.where(known, inverse @ raw, identity))
        self.deviations = values.diagonal(dim1=-2, dim2=-1)[..., None]
        self._to_basis = inverse / self.deviations
        self.lower = (values / self.deviations).mT.tril()
        self.is_usable = is_stable & self.lower.isfinite().all(-1).all(-1)

    def _variogram(self, differences: Tensor) -> Tensor:
        """One less the Matérn correlation."""
        distances = differences.abs()
        if differences.requires_grad:  # abs() has slope 0 at 0, which suits a kink but would zero a true Hessian
            one_sided = differences * torch.ones_like(differences).copysign_(differences.detach())
            distances = torch.where(self._has_kink, distances, one_sided)
        if self._is_label.any():
            distances = torch.where(self._is_label, (distances > _SAME_LABEL).to(distances), distances)
        # With the polynomial 1 + q, that is -q - (1 + q) expm1(-r).
        minus_r = distances * -self._rate
        minus_q = minus_r * self._terms[-1]
        for term in self._terms[-2::-1]:
            minus_q = (term - minus_q) * minus_r
        fall = minus_r.expm1()
        return (minus_q - fall).addcmul_(minus_q, fall)

    def _parent(self, first: Tensor, second: Tensor) -> Tensor:
        """Between warped coordinates. For polynomials, the kernel that modulates the remainder."""
        free = self._is_polynomial | self._is_stationary
        if free.all():
            parent = 1 - self._variogram(first - second)
        else:
            centre = self._nodes[..., :1, :]
            one, other = (torch.where(free, 0.5, self._variogram(x - centre)) for x in (first, second))
            between = self._variogram(first - second)
            parent = one + other - between
            if (is_star := self._is_label & ~free).any():  # each later label departs from the first on its own
                parent = torch.where(is_star, one * (between == 0), parent)
        if not self._tilt.any():
            return parent
        return parent * (self._tilt * (first - 0.5)).exp() * (self._tilt * (second - 0.5)).exp()

    def _raw(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Newton polynomials or the parent at the nodes, and the Newton polynomial that vanishes at all nodes."""
        # The factor 4 keeps products over well-spread nodes near 1.
        products = torch.where(self._used & self._is_polynomial, 4 * (x - self._nodes), 1).cumprod(-2)
        raw = pad(products[..., :-1, :], (0, 0, 1, 0), value=1.0)
        if not self._is_polynomial.all():
            is_first = torch.arange(raw.shape[-2], device=x.device)[:, None] == 0
            constant = is_first & ~self._is_stationary
            raw = torch.where(self._is_polynomial | constant, raw, self._parent(self._nodes, x))
        return raw * self._used, products[..., -1:, :]

    def __call__(self, x: Tensor) -> Tensor:
        """``... x d x width x P``: the basis at ``... x d x 1 x P`` coordinates."""
        return self._to_basis @ self._raw(warped(x, self._warp))[0]

    def kernel(self, first: Tensor, second: Tensor, root: Tensor, tails: Tensor) -> Tensor:
        """``ψ(x)ᵀψ(x') + tails remainder(x, x')`` with ``ψ = rootᵀ basis``, between coordinates that broadcast.

        The remainder vanishes at the nodes. It is what the nodes leave unknown of the parent or, for polynomials,
        the next Newton polynomial times a Matérn process, which is the form of an interpolation error.
        """
        first = warped(first, self._warp)
        second = warped(second, self._warp)
        is_outer = first.shape[-1] == second.shape[-2] == 1
        if not is_outer:
            first, second = torch.broadcast_tensors(first, second)
        counted = torch.arange(root.shape[-1], device=root.device)[:, None] > 0
        explained = self.deviations * (counted | self._is_stationary) * ~self._is_polynomial
        features = []
        amplitudes = []
        for x in (first, second):
            raw, amplitude = self._raw(x.flatten(-2).unsqueeze(-2))
            features.append(self._to_basis @ raw)
            amplitudes.append(amplitude.squeeze(-2).unflatten(-1, x.shape[-2:]))
        left, right = features
        left = root @ (root.mT @ left) - tails * explained.square() * left
        finite = left.mT @ right if is_outer else (left * right).sum(-2).unflatten(-1, first.shape[-2:])
        return finite.addcmul(tails * amplitudes[0] * amplitudes[1], self._parent(first, second))


class ExplicitKernels(NamedTuple):
    """The one-dimensional kernels of a product, each given by a basis and the covariance of its coefficients."""

    bases: NewtonBases
    root: Tensor  # ... x d x width x width, lower triangular: of that covariance
    tails: Tensor  # ... x d x 1 x 1: the weight of the remainder

    def lower(self) -> Tensor:
        """The Cholesky factors at the nodes, exact however small their pivots are."""
        return self.bases.lower @ self.root

    def psi(self, x: Tensor) -> Tensor:
        return self.root.mT @ self.bases(x)

    def kernel(self, first: Tensor, second: Tensor) -> Tensor:
        return self.bases.kernel(first, second, self.root, self.tails)

    def product(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2``: the product kernel between ``... x n x d`` points."""
        size = per_chunk(self.tails.numel() * x2.shape[-2])
        return map_chunks(lambda x: self.kernel(x.mT.unsqueeze(-1), x2.mT.unsqueeze(-2)).prod(-3), x1, size, -2, -2)

    def strengthened(self, strengths: Tensor) -> "ExplicitKernels":
        """With all but function 0 multiplied by the ``... x d x 1 x 1`` strengths."""
        later = torch.arange(self.root.shape[-1], device=self.root.device) > 0
        return ExplicitKernels(
            self.bases, self.root * torch.where(later, strengths, 1), self.tails * strengths.square()
        )


def mixing_matrices(mixing: Tensor) -> Tensor:
    """Square, unit lower triangular matrices from their ``... x width x rank`` first columns below the diagonal."""
    width = mixing.shape[-2]
    return pad(mixing, (0, width - mixing.shape[-1])) + torch.eye(width, dtype=mixing.dtype, device=mixing.device)
