"""What is learned of each input, as the tensors that a model stores."""

from typing import NamedTuple

from torch import Tensor

from .newton_basis import ExplicitKernels, NewtonBases, mixing_matrices

UNUSED_NODE = -1.0


class LearnedParameters(NamedTuple):
    """What is learned. Each tensor starts with the batch of the outputs."""

    nodes: Tensor  # d x width, on the scale of the unit interval and padded with UNUSED_NODE
    kinds: Tensor  # d x 4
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
