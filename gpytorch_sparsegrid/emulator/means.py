"""Regression means, and finding the basis of any mean that is linear in its parameters."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from gpytorch.means import LinearMean, Mean
from torch import Tensor, nn

T = TypeVar("T")


class BasisMean(Mean):
    """``basis(x) @ weights``, for a ``basis`` that maps ``n x d`` points to ``n x size`` values."""

    def __init__(self, basis: Callable[[Tensor], Any], size: int, batch_shape: torch.Size) -> None:
        super().__init__()
        self.basis = basis
        self.weights = nn.Parameter(torch.zeros(*batch_shape, size, 1))

    def forward(self, x: Tensor) -> Tensor:
        shape = (*x.shape[:-1], self.weights.shape[-2])
        if x.numel() == 0:  # the user's function need not take an empty batch
            values = x.new_zeros(shape)
        else:
            values = torch.as_tensor(self.basis(x.flatten(0, -2)), dtype=x.dtype, device=x.device)
        return (values.reshape(shape) @ self.weights).squeeze(-1)


class PartlyLinearMean(LinearMean):
    """A ``LinearMean`` of which only some slopes are trained. Labels have no order, and a fixed input no slope.

    It keeps a weight for each input, so that its state dict is that of a ``LinearMean``.
    """

    def __init__(self, has_slope: Sequence[bool], batch_shape: torch.Size) -> None:
        super().__init__(len(has_slope), batch_shape)
        self.has_slope = list(has_slope)

    def forward(self, x: Tensor) -> Tensor:
        has_slope = torch.tensor(self.has_slope, device=x.device)[:, None]
        weights = torch.where(has_slope, self.weights, self.weights.detach())
        return (x @ weights).squeeze(-1) + self.bias


def _trained_entries(means: Sequence[Mean], parameter: nn.Parameter, size: int) -> list[bool]:
    for mean in means:
        if isinstance(mean, PartlyLinearMean) and mean.weights is parameter and size == len(mean.has_slope):
            return mean.has_slope
    return [True] * size


class RegressionBasis:
    """The trainable parameters of a mean, as one ``... x size`` vector of coefficients for each batch.

    Args:
        means: The modules.
        parameters: Theirs. Each must start with the dimensions ``batch_shape``.
        batch_shape: That of the mean.
    """

    def __init__(self, means: Sequence[Mean], parameters: Sequence[nn.Parameter], batch_shape: torch.Size) -> None:
        self.parameters = list(parameters)
        self.batch_shape = batch_shape
        self._sizes = [parameter.numel() // batch_shape.numel() for parameter in parameters]
        is_trained = []
        for parameter, size in zip(parameters, self._sizes, strict=True):
            is_trained += _trained_entries(means, parameter, size)
        self._trained = [position for position, trained in enumerate(is_trained) if trained]
        self.size = len(self._trained)

    @classmethod
    def find(cls, model: nn.Module, evaluate: Callable[[], Tensor]) -> "RegressionBasis | None":
        """The basis of the model's means if ``evaluate()`` is linear in them and they have no priors."""
        means = [module for module in model.modules() if isinstance(module, Mean)]
        parameters = list({id(p): p for mean in means for p in mean.parameters() if p.requires_grad}.values())
        with torch.no_grad():
            batch_shape = evaluate().shape[:-1]
            constrained = any(True for mean in means for _ in (*mean.named_priors(), *mean.named_constraints()))
            if constrained or not parameters or any(p.shape[: len(batch_shape)] != batch_shape for p in parameters):
                return None
            basis = cls(means, parameters, batch_shape)
            # Test linearity at 0, p and -3p. An irregular p makes an accidental pass unlikely.
            probe = torch.arange(1, basis.size + 1, device="cpu").to(parameters[0]).sqrt().mul(7).cos() * 2
            origin, once, other = (basis._at(factor * probe, lambda: evaluate().clone()) for factor in (0, 1, -3))
            error = ((other - origin) + 3 * (once - origin)).abs().max()
            return basis if error <= 1e-9 * (once.abs().max() + origin.abs().max()) else None

    def get(self) -> Tensor:
        entries = [parameter.detach().reshape(*self.batch_shape, -1) for parameter in self.parameters]
        return torch.cat(entries, -1)[..., self._trained]

    def set(self, coefficients: Tensor) -> None:
        """Entries that are not trained become zero."""
        entries = coefficients.new_zeros(*self.batch_shape, sum(self._sizes))
        entries[..., self._trained] = coefficients.detach()
        pieces = entries.split(self._sizes, -1)
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.data = piece.reshape(parameter.shape).clone()

    def _at(self, coefficients: Tensor, evaluate: Callable[[], T]) -> T:
        saved = self.get()
        try:
            self.set(coefficients)
            return evaluate()
        finally:
            self.set(saved)

    def at_units(self, evaluate: Callable[[], T]) -> list[T]:
        """``evaluate()`` with all coefficients zero, and then with each in turn one."""
        units = torch.eye(self.size + 1, dtype=self.parameters[0].dtype, device=self.parameters[0].device)
        return [self._at(unit[1:], evaluate) for unit in units]


def basis_matrix(values: Sequence[Tensor]) -> Tensor:
    """``... x n x size`` from a mean's values :meth:`RegressionBasis.at_units`."""
    return torch.stack([value - values[0] for value in values[1:]], -1)


def orthonormal(basis: Tensor) -> tuple[Tensor, Tensor]:
    """``basis @ change`` and ``change``, such that the columns of the former have unit mean square."""
    norms = basis.norm(dim=-2, keepdim=True).clamp_min(1e-300)
    columns, triangle = torch.linalg.qr(basis / norms)
    if triangle.shape[-2] < triangle.shape[-1] or (triangle.diagonal(dim1=-2, dim2=-1).abs() < 1e-12).any():
        raise ValueError(
            f"The {basis.shape[-1]} basis functions of the mean are linearly dependent on the "
            f"{basis.shape[-2]:,} training rows. Use a smaller basis or a larger design, and leave "
            "any column that never varies out of the basis."
        )
    root = basis.shape[-2] ** 0.5
    return columns * root, torch.linalg.inv(triangle) * root / norms.mT
