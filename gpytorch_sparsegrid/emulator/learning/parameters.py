"""What is learned of each input, as the tensors that a model stores."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import from_host
from ...designs.design import Design
from .newton_basis import ExplicitKernels, NewtonBases, kind_field, mixing_matrices

UNUSED_NODE = -1.0
MOST_RANK = 3  # of the mixing


class LearnedParameters(NamedTuple):
    """What is learned. Each tensor starts with the batch of the outputs."""

    nodes: Tensor  # d x width, on the scale of the unit interval and padded with UNUSED_NODE
    kinds: Tensor  # d x the fields of Kind
    mixing: Tensor  # d x width x rank: the share of later functions in each of the first
    log_deviations: Tensor  # d x width: of the mixed functions' coefficients
    log_tails: Tensor  # d: the weight of the remainder
    fitted_lengthscale: Tensor  # 1 x d

    def stored_nodes(self) -> Tensor:
        """``d x width``. They are the same for all outputs."""
        return self.nodes.reshape(-1, *self.nodes.shape[-2:])[0].double()

    def used(self) -> Tensor:
        return self.stored_nodes() != UNUSED_NODE

    def axes(self, nodes: Tensor | None = None) -> ExplicitKernels:
        """The kernels. ``nodes`` may give the stored ones to more digits."""
        _, kinds, mixing, log_deviations, log_tails, _ = (part.double() for part in self)
        nodes = self.stored_nodes() if nodes is None else nodes
        root = mixing_matrices(mixing) * log_deviations.exp().unsqueeze(-2)
        return ExplicitKernels(NewtonBases(nodes, self.used(), kinds), root, log_tails.exp()[..., None, None])


def unit_nodes(design: Design, device: torch.device) -> tuple[Tensor, Tensor]:
    """``d x width``: the nodes on the scale of the unit interval, and which of them are used."""
    lower, upper = design.frame[..., None]
    nodes = (design.node_table - lower) / (upper - lower)
    return from_host(nodes, device), from_host(design.index_set.occurrences > 0, device)


def stationary_parameters(design: Design, kinds: Tensor) -> LearnedParameters:
    """For the stationary kernels of ``outputs x d x fields`` kinds, with nothing learned from the surpluses."""
    nodes, used = unit_nodes(design, kinds.device)
    logs = NewtonBases(nodes, used, kinds).deviations[..., 0].log()
    stored = nodes.masked_fill(~used, UNUSED_NODE).expand(len(kinds), -1, -1)
    mixing = logs.new_zeros(*logs.shape, MOST_RANK)
    return LearnedParameters(stored, kinds, mixing, logs, 0 * logs[..., 0], kind_field(kinds, "lengthscale")[:, None])
