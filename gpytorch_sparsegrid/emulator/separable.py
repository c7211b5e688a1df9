"""A posterior mean as a sum of products of one-dimensional functions. Analysis and ``freeze`` both start from it."""

import numpy as np
import torch
from torch import Tensor

from .._chunks import per_chunk
from .._limits import check_dense
from ..linalg.basis_sums import basis_spread
from ..linalg.batching import map_chunks
from ..solvers.backends.kernel_matrix import Features
from .view import ModelView

_LINEARITY_CHECKS = 32


class SeparableMean:
    """``level + slopesᵀ(x - centre) + Σ_k z_k Π_i ψ_i[k_i] + Σ_e α_e Π_i r_i[e]``, in the units of the targets.

    ``k`` runs over the design's points, and ``ψ_i`` is the basis of input ``i``. ``e`` runs over the points off the
    design, and ``r_i[e]`` is the correlation with such a point along that input. Coordinates are ``d x P``: ``P``
    values for each input on its own.

    Attributes:
        design_weights: ``... x N x 1``: ``z``.
        extra_weights: ``... x extras x 1``: ``α``.
        shift: ``... x 1``. With ``scale`` it is :meth:`OutputTransform.units`.
    """

    def __init__(self, view: ModelView) -> None:
        self.view = view
        self.design = view.design()
        self.posterior = view.posterior()
        self.solver = self.posterior.solver
        self.design_weights, self.extra_weights = self.posterior.solution.coefficients()
        self.shift, self.scale = view.transform.units(view.targets)

    def linear_part(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        """The prior mean at ``centre``, and its ``... x d`` slopes in the user's values.

        They are read off its values, whatever module computes them, and checked at random points.
        """
        user = self.design.original or self.design
        dtype = self.view.x.dtype
        lower, upper = centre.new_tensor(user.frame)
        steps = upper - lower
        checks = centre.new_tensor(user.at(np.random.default_rng(0).random((_LINEARITY_CHECKS, user.dim))))
        probes = torch.cat([centre[None], centre + steps.diag(), checks])
        values = self.view.prior_at_values(probes.to(dtype)).mean.double()
        level = values[..., 0]
        slopes = (values[..., 1 : 1 + len(steps)] - values[..., :1]) / steps
        error = values - level[..., None] - slopes @ (probes - centre).T
        sizes = (values.abs() + slopes.abs() @ probes.abs().T).amax(-1, keepdim=True)  # its terms may cancel
        if (error.abs() > 1e3 * torch.finfo(dtype).eps * sizes).any():
            raise ValueError(
                "Integrals and surrogates have a closed form only for a constant or linear mean. Refit with one of "
                "those."
            )
        return level, slopes

    def correlations(self, first: Tensor, second: Tensor) -> Tensor:
        """Each input's kernel, relative to its variance at the first node, between coordinates that broadcast."""
        return self.solver.function.axes.covariance(first, second) / self.solver.kernel.factors.first

    def tables(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """``ψ`` as ``... x d x width x P``, and ``r`` as ``... x d x extras x P``."""
        extra = self.solver.extra_points
        check_dense((*extra.shape, coordinates.shape[-1]), "Analyse a model with fewer rows off the design.")

        def basis(part: Tensor) -> Tensor:
            return self.solver.kernel.factors.psi(self.solver.function.cross(part.T))

        def at_extra(part: Tensor) -> Tensor:
            return self.correlations(extra.mT.unsqueeze(-1), part[:, None])

        size = per_chunk(self.design.dim * max(self.design.index_set.width, extra.shape[-2]))
        return map_chunks(basis, coordinates, size, -1, -1), map_chunks(at_extra, coordinates, size, -1, -1)

    def kernel_part(self, psi: Tensor, extra: Tensor) -> Tensor:
        """``... x P``: the two sums, under ``P`` functionals of product form that are given as :meth:`tables`."""
        features = Features(psi, extra.prod(-3))
        return self.solver.interpolate(features, self.design_weights, self.extra_weights)[..., 0]

    def on_design(self) -> Tensor:
        """The coefficients ``z`` that alone would give the same values on the design."""
        moved = basis_spread(self.solver.index_set, self.extra_weights, self.solver.kernel.extra_psi)
        return self.design_weights + moved
