"""One-dimensional kernel families that GPyTorch lacks."""

import math
from abc import abstractmethod
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._chunks import per_chunk
from ..linalg.batching import map_chunks


class _ShapedKernel(Kernel):
    """A product over the input columns of a correlation with a lengthscale and one shape parameter."""

    has_lengthscale = True
    _shape_name = ""

    def _register_shape(self, value: Tensor | float, learn: bool, constraint: Interval, prior: Prior | None) -> None:
        name = self._shape_name
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros_like(self.raw_lengthscale).double()))
        self.register_constraint(f"raw_{name}", constraint)
        self.double()  # in float32 the parameter would not keep the value that it is given
        self._set_shape(value)
        getattr(self, f"raw_{name}").requires_grad_(learn)
        if prior is not None:
            self.register_prior(f"{name}_prior", prior, type(self)._get_shape, type(self)._set_shape)

    def _get_shape(self) -> Tensor:
        raw = f"raw_{self._shape_name}"
        return getattr(self, f"{raw}_constraint").transform(getattr(self, raw))

    def _set_shape(self, value: Tensor | float) -> None:
        raw = f"raw_{self._shape_name}"
        constraint = getattr(self, f"{raw}_constraint")
        parameter = getattr(self, raw)
        shape = torch.as_tensor(value, dtype=parameter.dtype, device=parameter.device)
        if not (constraint.check(shape) and (shape > 0).all() and shape.isfinite().all()):
            raise ValueError(f"{self._shape_name} must be positive and within {constraint}, not {value}.")
        # A value on a bound has an infinite raw value; 40 is as good in float64.
        self.initialize(**{raw: constraint.inverse_transform(shape).nan_to_num(posinf=40.0, neginf=-40.0)})

    @abstractmethod
    def _correlation(self, differences: Tensor, shape: Tensor) -> Tensor:
        """``differences`` is ``... x P x d``, in lengthscales; ``shape`` is ``... x 1 x (d or 1)``."""

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError(f"{type(self).__name__} does not take the deprecated last_dim_is_batch.")
        differences = x1 - x2 if diag else (x1.unsqueeze(-2) - x2.unsqueeze(-3)).flatten(-3, -2)
        values = self._correlation(differences / self.lengthscale, self._get_shape()).prod(-1).to(x1.dtype)
        return values if diag else values.unflatten(-1, (x1.shape[-2], x2.shape[-2]))


class GeneralMaternKernel(_ShapedKernel):
    r"""The Matérn kernel of any smoothness, as a product over the input columns (Plumlee 2014, Section 6.1).

    .. math:: k(h) = \frac{2^{1-\nu}}{\Gamma(\nu)} (\sqrt{2\nu} h)^\nu K_\nu(\sqrt{2\nu} h),
        \qquad h = |x - x'| / \ell

    Its parameters are float64. For a fixed ν of 1/2, 3/2 or 5/2, GPyTorch's ``MaternKernel`` is faster.

    Args:
        nu: ν > 0, also available as a property. With ``ard_num_dims`` each dimension has its own.
        learn_nu: Whether ν is trained.
        nu_constraint: Default: from 0.25 to 8 if ν is trained and starts inside that range, else positive.
        nu_prior: A prior on ν.
        kwargs: Those of any kernel with a lengthscale.

    Example:
        >>> base = GeneralMaternKernel(nu=2.0, learn_nu=True, ard_num_dims=3)
        >>> SparseGridKernel(base, SparseGrid.regular(3, 3)).base_kernel.nu.shape
        torch.Size([1, 3])
    """

    _shape_name = "nu"
    nu = property(_ShapedKernel._get_shape, _ShapedKernel._set_shape)

    def __init__(
        self,
        nu: float = 2.5,
        learn_nu: bool = False,
        nu_constraint: Interval | None = None,
        nu_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        default = Interval(0.25, 8.0) if learn_nu and 0.25 < nu < 8 else Positive(torch.exp, torch.log)
        self._register_shape(nu, learn_nu, default if nu_constraint is None else nu_constraint, nu_prior)

    def _correlation(self, differences: Tensor, shape: Tensor) -> Tensor:
        # The Matérn is a mixture of Gaussians: k(h) = E exp(-h² / 2t) for t ~ Gamma(ν, rate ν). The trapezoid
        # rule in log t is accurate to rounding, and keeps k positive definite and differentiable in ν.
        nu = shape.unsqueeze(-1)
        with torch.no_grad():
            low = -(40 / nu + 9 / nu.sqrt()).clamp_max(90)
            high = (40 / nu + 9 / nu.sqrt()).log1p()
            count = math.ceil(((high - low) * (4 + 1.5 * nu.sqrt())).max().item())
            step = (high - low) / count
            log_t = low + step * torch.arange(count + 1, dtype=nu.dtype, device=nu.device)
        weights = (nu * (log_t - log_t.expm1())).exp()
        # For small ν the weights below the range still count. They are geometric, and their kernels are white.
        white = weights[..., 0] / (nu * step)[..., 0].expm1()
        total = weights.sum(-1) + white
        rates = -0.5 * (-log_t).exp()

        def for_chunk(squares: Tensor) -> Tensor:
            # Summing 1 - k keeps the digits that matter at long lengthscales.
            return 1 + (((squares.unsqueeze(-1) * rates).expm1() * weights).sum(-1) - white * (squares > 0)) / total

        per_row = count * differences.numel() // max(1, differences.shape[-2])
        return map_chunks(for_chunk, differences.square(), per_chunk(per_row), -2, -2)


class PowerExponentialKernel(_ShapedKernel):
    r"""The power-exponential kernel, as a product over the input columns.

    .. math:: k(h) = \exp(-h^p), \qquad h = |x - x'| / \ell

    Its parameters are float64.

    Args:
        power: 0 < p ≤ 2, also available as a property. With ``ard_num_dims`` each dimension has its own.
        learn_power: Whether p is trained.
        power_constraint: Default: from 0 to 2.
        power_prior: A prior on p.
        kwargs: Those of any kernel with a lengthscale.

    Example:
        >>> kernel = SparseGridKernel(PowerExponentialKernel(power=1.5), SparseGrid.regular(3, 3))
        >>> round(kernel.base_kernel.power.item(), 6)
        1.5
    """

    _shape_name = "power"
    power = property(_ShapedKernel._get_shape, _ShapedKernel._set_shape)

    def __init__(
        self,
        power: float = 1.9,
        learn_power: bool = False,
        power_constraint: Interval | None = None,
        power_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        constraint = Interval(0.0, 2.0) if power_constraint is None else power_constraint
        self._register_shape(power, learn_power, constraint, power_prior)

    def _correlation(self, differences: Tensor, shape: Tensor) -> Tensor:
        apart = differences != 0  # the derivatives of a power at zero would be NaN
        at_zero = differences.square() * (shape == 2)  # only p = 2 has a second derivative there
        return (-torch.where(apart, torch.where(apart, differences.abs(), 1).pow(shape), at_zero)).exp()
