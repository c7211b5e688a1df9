"""How the user's outputs become a model's targets, and back."""

import copy
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._chunks import WIDE, per_chunk
from .._compat import outcome_batch_shape
from .._warnings import warn
from ..linalg.batching import map_chunks

# The components come from a Gram matrix, whose eigenvalues are rounding below this share of the largest.
_NEGLIGIBLE = 1e-14
_LARGE_MEAN_RATIO = 2.0  # of a log-normal prediction's mean to its median
_PARTS = ("signs", "centre", "loadings", "discarded")


class Prediction(NamedTuple):
    """The result of :meth:`SparseGridGP.predict`. Each is ``n``, or ``n x m`` for several outputs.

    Attributes:
        mean: The posterior mean.
        sd: The posterior standard deviation.
        lower: The lower end of the central interval.
        upper: Its upper end. For a logged output the interval is not symmetric.
    """

    mean: Any
    sd: Any
    lower: Any
    upper: Any


class OutputTransform(nn.Module):
    """A logarithm, and then principal components. Without parts it is the identity.

    Values end in the outputs, if there are several. Between the user's values and the targets stand the *logged*
    values, which are linear in the targets and so have a normal posterior.

    Attributes:
        signs: For each output, the sign of its values if it is logged, and otherwise 0. Or ``None``.
        centre: ``m``: the mean of the logged values, if there are components.
        loadings: ``m x r``, orthonormal.
        discarded: ``m``: the variance that the components leave of a new run.
    """

    signs: Any
    centre: Any
    loadings: Any
    discarded: Any

    def __init__(self, parts: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        for name in _PARTS:
            part = (parts or {}).get(name)
            self.register_buffer(name, torch.from_numpy(part) if isinstance(part, np.ndarray) else part)

    @classmethod
    def of(cls, y: Tensor, transform: str | None, components: Any, suits_log: Callable[[Tensor], Tensor]) -> Self:
        """``suits_log`` says which columns of positive values are predicted better as logarithms."""
        response = cls()
        columns = y.double().reshape(len(y), -1)
        check_options(transform, components)
        if transform is not None:
            positive, negative = (~(wrong.any(0)) for wrong in (columns <= 0, columns >= 0))
            signs = positive.double() - (negative & ~positive).double()
            if transform == "log":
                usual_signs = torch.where(columns.sign().nansum(0) >= 0, 1.0, -1.0)
                signs = torch.where(signs == 0, usual_signs, signs)
            elif components is None:
                signs[signs != 0] *= suits_log(columns[:, signs != 0].abs())
            else:  # a field is logged as a whole, by the vote of some of its outputs
                sample = columns[:, :: 1 + columns.shape[1] // 16].abs()
                if not (signs.all() and suits_log(sample).double().mean() > 0.5):
                    signs.zero_()
            response.signs = signs.view(y.shape[1:]) if signs.any() else None
        if components is not None:
            if y.dim() != 2:
                raise ValueError("components needs several outputs, as the columns of train_y.")
            response._find_components(response.logged(y.double()), components)
        return response

    @property
    def is_linear(self) -> bool:
        """Whether the user's values are linear in the targets, so that their averages have a closed form."""
        return self.signs is None

    @property
    def has_components(self) -> bool:
        return self.loadings is not None

    @property
    def is_identity(self) -> bool:
        """Whether the user's values are the targets themselves, but for :meth:`units`."""
        return self.is_linear and not self.has_components

    def output_shape(self, targets: Tensor) -> torch.Size:
        """The shape of the user's outputs at one point, given the ``... x n`` targets."""
        return targets.shape[:-1] if self.loadings is None else self.loadings.shape[:1]

    def units(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """``shift`` and ``scale``, each ``... x 1``, that undo any standardising of the ``... x n`` targets."""
        ones = targets.new_ones(*targets.shape[:-1], 1, dtype=torch.float64)
        return torch.zeros_like(ones), ones

    def without_units(self) -> "OutputTransform":
        """A copy, for values to which :meth:`units` have been applied."""
        return copy.deepcopy(OutputTransform(dict(self.named_buffers())))

    def _find_components(self, logged: Tensor, wanted: float) -> None:
        complete = ~logged.isnan().any(1)
        if (count := int(complete.sum())) < 2:
            raise ValueError("components needs at least two runs that have every output. Drop the outputs that fail.")
        centred = logged[complete]
        self.centre = centred.mean(0)
        centred -= self.centre
        is_wide = centred.shape[1] > count
        values, vectors = torch.linalg.eigh(centred @ centred.T if is_wide else centred.T @ centred)
        values = values.flip(0)
        vectors = vectors.flip(1)
        most = max(1, int((values > _NEGLIGIBLE * values[0]).sum()))
        rank = wanted if isinstance(wanted, Integral) else 1 + int((values.cumsum(0) < wanted * values.sum()).sum())
        vectors = vectors[:, : min(int(rank), most)]
        loadings = torch.linalg.qr(centred.T @ vectors).Q if is_wide else vectors
        # The sign of each is arbitrary. Fixing it lets every platform fit the same targets.
        self.loadings = (loadings * loadings.gather(0, loadings.abs().argmax(0, keepdim=True)).sign()).contiguous()
        centred.addmm_(centred @ self.loadings, self.loadings.T, alpha=-1)
        self.discarded = centred.square_().sum(0) / max(1, count - 1 - self.loadings.shape[1])

    def logged(self, y: Tensor) -> Tensor:
        if self.signs is None:
            return y
        if (wrong := (self.signs != 0) & (y * self.signs <= 0)).any():
            place = wrong.nonzero()[0].tolist()
            where = f"row {place[0]}" + (f" of output {place[-1]}" if len(place) > 1 else "")
            raise ValueError(
                f"A logged output must keep one sign, but {where}, counted from 0, is {y[tuple(place)]:g}. Use "
                'transform="auto" or none, or mark a failed run with NaN.'
            )
        return torch.where(self.signs != 0, torch.where(self.signs != 0, y.abs(), 1).log(), y)

    def to_targets(self, y: Tensor) -> Tensor:
        """The targets for the user's values. A run that lacks some outputs gets the scores that fit the others best."""
        if self.is_identity:
            return y
        count = len(self.loadings) if self.loadings is not None else None
        if count is not None and (y.dim() < 2 or y.shape[-1] != count):
            raise ValueError(
                f"The values must have the model's {count:,} outputs, but their shape is {tuple(y.shape)}."
            )
        logged = self.logged(y.double())
        if (loadings := self.loadings) is None:
            return logged
        centred = (logged - self.centre).flatten(0, -2)
        scores = centred @ loadings
        gaps = centred.isnan()

        def for_chunk(rows: Tensor) -> Tensor:
            seen = loadings * ~gaps[rows, :, None]
            values, right = torch.linalg.eigh(seen.mT @ seen)
            fitted = right @ (right.mT @ (seen.mT @ centred[rows].nan_to_num()[..., None]) / values[..., None])
            return torch.where(values[:, :1] > 1e-3, fitted[..., 0], torch.nan)  # if too little is seen, it failed

        if len(partial := gaps.any(1).nonzero()[:, 0]):
            scores = scores.index_put(
                (partial,), map_chunks(for_chunk, partial, per_chunk(loadings.numel(), WIDE), 0, 0)
            )
        return scores.view(*y.shape[:-1], loadings.shape[1])

    @torch.no_grad()
    def count_discarded(self, y: Tensor, earlier_runs: int) -> None:
        """Raise ``discarded`` by what the components leave of new ``... x n x m`` values, beside the earlier runs."""
        if self.loadings is None:
            return
        squares = (self.logged(y.double()) - self.centre - self.to_targets(y) @ self.loadings.double().T).square()
        mean_squares = squares.flatten(0, -2).nanmean(0).nan_to_num()
        new_share = y.shape[-2] / max(1, earlier_runs + y.shape[-2])
        pooled = (1 - new_share) * self.discarded + new_share * mean_squares
        # It never falls: the new runs may be those that the components were fitted to, or too few to tell.
        self.discarded = torch.maximum(self.discarded, pooled.to(self.discarded))

    def logged_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the logged values, from those of the targets."""
        if self.loadings is None:
            return mean, variance
        loadings = self.loadings.to(mean)
        return mean @ loadings.T + self.centre.to(mean), variance @ loadings.T.square() + self.discarded.to(mean)

    def unlogged(self, logged: Tensor) -> Tensor:
        if self.signs is None:
            return logged
        return torch.where(
            self.signs != 0, self.signs.to(logged) * torch.where(self.signs != 0, logged, 0).exp(), logged
        )

    def to_user(self, targets: Tensor) -> Tensor:
        """The inverse of :meth:`to_targets`, but for what the components discard."""
        if self.loadings is None:
            return self.unlogged(targets)
        return self.unlogged(targets @ self.loadings.to(targets).T + self.centre.to(targets))

    def prediction(self, mean: Tensor, variance: Tensor, level: float) -> Prediction:
        """The user's moments and central interval, from the moments of the targets."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        centre, spread = self.logged_moments(mean, variance)
        half_width = torch.special.ndtri(mean.new_tensor((1 + level) / 2)) * spread.sqrt()
        lower = self.unlogged(centre - half_width)
        upper = self.unlogged(centre + half_width)
        self._warn_of_wide_logarithms(spread)
        mean, sd = self.moments(mean, variance)
        return Prediction(mean, sd, lower.minimum(upper), lower.maximum(upper))

    def _warn_of_wide_logarithms(self, logged_variance: Tensor) -> None:
        if self.signs is None:
            return
        log_ratios = (logged_variance.detach() / 2).masked_fill(self.signs == 0, 0)  # of the mean to the median
        if (is_wide := log_ratios > math.log(_LARGE_MEAN_RATIO)).any():
            warn(
                f"The logarithm of an output is so uncertain in {int(is_wide.sum()):,} of {is_wide.numel():,} "
                f"predictions that their mean is up to {log_ratios.max().exp():.2g} times their median. Use the "
                "interval there and not the mean and sd, or add runs.",
            )

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation in the user's units, from the moments of the targets."""
        mean, variance = self.logged_moments(mean, variance)
        if self.signs is None:
            return mean, variance.sqrt()
        is_logged = self.signs != 0
        # A log-normal variable has the mean exp(μ + σ²/2), and the variance mean² (exp(σ²) - 1).
        mean = self.unlogged(mean + torch.where(is_logged, variance / 2, 0))
        spread = torch.where(is_logged, variance, 1)
        # Not expm1, which ONNX lacks: its series serves where the difference would lose digits.
        excess = torch.where(spread < 1e-5, spread + spread.square() / 2, spread.exp() - 1)
        return mean, torch.where(is_logged, mean.abs() * excess.sqrt(), variance.sqrt())


class OutcomeTransform(OutputTransform):
    """Also undoes a BoTorch model's ``outcome_transform``, for targets whose outputs have the given shape."""

    def __init__(self, own: OutputTransform, outcome: Any, shape: torch.Size) -> None:
        super().__init__(dict(own.named_buffers()))
        self._untransform = outcome.untransform  # not the module, whose buffers would count as ours
        self._name = type(outcome).__name__
        self._shape = shape
        self._has_outputs = len(shape) > len(outcome_batch_shape(outcome))

    def _untransformed(self, values: Tensor) -> Tensor:
        by_output = values.reshape(-1, self._shape.numel()).T.reshape(*self._shape, -1)
        if self._has_outputs:
            found = self._untransform(by_output.mT)[0].mT
        else:
            found = self._untransform(by_output.unsqueeze(-1))[0]
        return found.reshape(self._shape.numel(), -1).T.reshape(values.shape)

    def units(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        # Test linearity at 0, 1 and an irregular third value, which makes an accidental pass unlikely.
        ones = targets.new_ones(self._shape, dtype=torch.float64)
        shift, at_one, at_third = (self._untransformed(value * ones) for value in (0.0, 1.0, -1.7))
        if not ((at_third - shift + 1.7 * (at_one - shift)).abs() <= 1e-9 * (at_one.abs() + shift.abs())).all():
            raise ValueError(
                f"The outcome transform {self._name} is not linear, so results in your units have "
                "no closed form. Transform the targets yourself, and analyse a model of those."
            )
        return shift[..., None], (at_one - shift)[..., None]

    def to_user(self, targets: Tensor) -> Tensor:
        return super().to_user(self._untransformed(targets).to(targets.dtype))

    def logged_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.units(mean)[1].flatten()
        variance = (variance.reshape(-1, len(scale)) * scale.square()).view_as(variance).to(variance.dtype)
        return super().logged_moments(self._untransformed(mean).to(mean.dtype), variance)


def check_options(transform: object, components: object) -> None:
    if transform not in (None, "log", "auto"):
        raise ValueError(f'transform must be "log", "auto" or None, not {transform!r}.')
    is_count = isinstance(components, Integral) and not isinstance(components, bool) and int(components) >= 1
    is_share = isinstance(components, Real) and not isinstance(components, Integral) and 0 < float(components) <= 1
    if not (components is None or is_count or is_share):
        raise ValueError(f"components must be a count, or a share of the variance such as 0.999, not {components!r}.")
