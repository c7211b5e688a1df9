"""Each kernel of GPyTorch and BoTorch as a base kernel: equal to its own values on one column, or refused."""

import math
import pickle

import pytest
import torch
from botorch.models import kernels as botorch_kernels
from botorch.models.kernels import contextual_lcea, contextual_sac, heterogeneous_multitask
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.errors import NotPSDError

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, SparseGridKernel, emulate, propose

from ..helpers import assert_close, gradient, rand, response

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

GRID = SparseGrid.regular(2, 3)
RBF = kernels.RBFKernel
NO_BATCH = torch.Size()


def with_long_lengthscale():
    return RBF().initialize(lengthscale=1e12)


USABLE = {
    "additive structure": lambda: kernels.AdditiveStructureKernel(RBF(), 1),
    "arc": lambda: kernels.ArcKernel(kernels.MaternKernel()),
    "constant": kernels.ConstantKernel,
    "cosine": kernels.CosineKernel,
    "cylindrical": lambda: kernels.CylindricalKernel(3, kernels.MaternKernel()),
    "distributional": lambda: kernels.DistributionalInputKernel(torch.cdist),
    "grid": lambda: kernels.GridKernel(RBF(), [torch.linspace(0, 1, 5)]),
    "interpolation": lambda: kernels.GridInterpolationKernel(RBF(), 20, grid_bounds=[(0, 1)]),
    "linear": kernels.LinearKernel,
    "long": with_long_lengthscale,
    "matern": kernels.MaternKernel,
    "newton-girard": lambda: kernels.NewtonGirardAdditiveKernel(RBF(), 1),
    "periodic": kernels.PeriodicKernel,
    "piecewise": kernels.PiecewisePolynomialKernel,
    "polynomial": lambda: kernels.PolynomialKernel(3),
    "product structure": lambda: kernels.ProductStructureKernel(RBF(), 1),
    "rff": lambda: kernels.RFFKernel(20, num_dims=1),
    "rq": kernels.RQKernel,
    "spectral delta": lambda: kernels.SpectralDeltaKernel(1),
    "spectral mixture": lambda: kernels.SpectralMixtureKernel(3),
    "with constant": lambda: kernels.ConstantKernel() + RBF(),
    "categorical": botorch_kernels.CategoricalKernel,
    "downsampling": botorch_kernels.DownsamplingKernel,
    "decay": botorch_kernels.ExponentialDecayKernel,
    "network": botorch_kernels.InfiniteWidthBNNKernel,
    "orthogonal": lambda: OrthogonalAdditiveKernel(dim=1, base_kernel=RBF(), dtype=torch.float64),
}
REFUSED = {
    "kl": (kernels.GaussianSymmetrizedKLKernel, "several columns"),
    "kl in a sum": (lambda: RBF() + kernels.GaussianSymmetrizedKLKernel(), "KLKernel.*several columns"),
    "hamming": (lambda: kernels.HammingIMQKernel(vocab_size=4), "one-dimensional"),
    "index": (lambda: kernels.IndexKernel(3), "whole number"),
    "undrawn rff": (lambda: kernels.RFFKernel(20), "num_dims=1"),
    "moving interpolation": (lambda: kernels.GridInterpolationKernel(RBF(), 20, num_dims=1), "from call to call"),
    "inducing": (lambda: kernels.InducingPointKernel(RBF(), rand(4, 1), GaussianLikelihood()), "one-dimensional"),
    "multitask": (lambda: kernels.MultitaskKernel(RBF(), 2), "ComposedKernel"),
    "lcm": (lambda: kernels.LCMKernel([RBF()], 2), "ComposedKernel"),
    "derivatives": (kernels.RBFKernelGrad, "values alone"),
    "wide spectral delta": (lambda: kernels.SpectralDeltaKernel(2), "one-dimensional"),
    "wide spectral mixture": (lambda: kernels.SpectralMixtureKernel(3, ard_num_dims=2), "list of one-dimensional"),
    "positive index": (lambda: PositiveIndexKernel(3), "whole number"),
    "fidelity": (lambda: botorch_kernels.LinearTruncatedFidelityKernel([1], dimension=2), "one-dimensional"),
    "contexts": (lambda: contextual_sac.SACKernel({"a": [0], "b": [1]}, NO_BATCH), "one-dimensional"),
    "embedded contexts": (lambda: contextual_lcea.LCEAKernel({"a": [0], "b": [1]}, NO_BATCH), "base kernel"),
    "conditional": (lambda: heterogeneous_multitask.MultiTaskConditionalKernel([[0], [0]]), "base kernel"),
}


def own_product(base, x1, x2):
    return math.prod(base(x1[:, [axis]], x2[:, [axis]]).to_dense() for axis in range(x1.shape[1]))


@pytest.mark.parametrize("name", USABLE)
@pytest.mark.parametrize("listed", [False, True])
def test_a_usable_kernel_has_its_own_values(name, listed):
    base = USABLE[name]().double()
    kernel = SparseGridKernel([base, base] if listed else base, GRID)
    x = torch.cat([rand(4, 2), GRID.points[:2]])
    assert_close(kernel(x, GRID.points).to_dense(), own_product(base, x, GRID.points), 1e-6)
    assert_close(kernel(x, diag=True), own_product(base, x, x).diagonal(), 1e-6)


@pytest.mark.parametrize("name", REFUSED)
def test_the_others_are_refused_with_a_remedy(name):
    build, message = REFUSED[name]
    base = build().double()
    with pytest.raises(ValueError, match=message):
        SparseGridKernel(base, GRID)


def test_an_index_kernel_serves_an_input_of_whole_numbers():
    grid = SparseGrid.regular({"a": (0, 1), "task": range(3)}, 3)
    smooth, tasks = RBF().double(), kernels.IndexKernel(3).double()
    x = grid.points
    expected = smooth(x[:, :1]).to_dense() * tasks(x[:, 1:]).to_dense()
    assert_close(SparseGridKernel([smooth, tasks], grid)(x).to_dense(), expected, 1e-7)


class OfDistance(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x1, x2, diag=False, **params):
        return self.function(self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag=diag))


@pytest.mark.parametrize(
    "function, safe",
    [
        (lambda r: (3 * r).sin() / (3 * r), lambda r: torch.sinc(3 * r / math.pi)),
        (lambda r: (-r * r.sqrt()).exp(), lambda r: (-r.pow(1.5)).exp()),
    ],
    ids=["no value at zero", "no slope at zero"],
)
def test_a_kernel_that_needs_distances_above_zero(function, safe, no_dense):
    x = torch.cat([GRID.points[:3], rand(3, 2)]).requires_grad_()
    results = []
    for each in (function, safe):
        base = OfDistance(each).double().initialize(lengthscale=0.2)
        model = SparseGridGP(GRID.points, response(GRID.points), kernel=base)
        likelihood = model(model.train_inputs[0]).log_prob(model.train_targets)
        found = model.eval().predict(x)
        (slopes,) = torch.autograd.grad(found.mean.sum(), x)
        results.append([likelihood, gradient(likelihood, base), found.mean, found.sd[3:], slopes])
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected, 1e-7)


def test_a_kernel_pickled_by_the_first_release_still_evaluates():
    kernel = SparseGridKernel(RBF(), GRID).double()
    expected = kernel(GRID.points).to_dense()
    del kernel._calling
    kernel._paired = [True]
    assert_close(pickle.loads(pickle.dumps(kernel))(GRID.points).to_dense(), expected)


def test_the_rational_quadratic_keeps_its_digits_as_it_nears_the_gaussian():
    base = kernels.RQKernel().double().initialize(alpha=1e14)
    x = rand(5, 2)
    assert_close(SparseGridKernel(base, GRID)(x).to_dense(), RBF().double()(x).to_dense(), 1e-12)


@pytest.mark.slow
def test_emulate_with_the_rational_quadratic():
    model = emulate(lambda x: (2 * x.sum(1)).sin(), [[0, 0], [1, 1]], 40, kernel=kernels.RQKernel(), progress=False)
    x = rand(50, 2)
    assert len(model.grid) == 40
    assert_close(model.predict(x).mean, (2 * x.sum(1)).sin(), 1e-3)


def test_propose_takes_a_kernel_that_is_singular_to_rounding_on_further_nodes():
    base = OfDistance(lambda r: (-r.square()).exp().float().double())
    model = SparseGridGP(GRID.points, response(GRID.points), kernel=base).eval()
    assert len(propose(model, 30)) == len(GRID) + 30


def test_propose_still_refuses_an_indefinite_kernel():
    grid = SparseGrid.regular(2, 2)
    base = OfDistance(lambda r: (r < 0.1).double()).initialize(lengthscale=1.0)  # the identity on the design's nodes
    model = SparseGridGP(grid.points, response(grid.points), kernel=base).eval()
    with pytest.raises(NotPSDError, match="indefinite"):
        propose(model, 30)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("normalize", [False, True])
def test_a_spectral_mixture_starts_from_the_data(listed, normalize):
    grid = SparseGrid.regular(3, 3, bounds=[[0, 0, 0], [100, 100, 100]])
    bases = [kernels.SpectralMixtureKernel(4) for _ in range(3 if listed else 1)]
    kernel = SparseGridKernel(bases if listed else bases[0], grid, normalize=normalize)
    y = 50 * response(grid.points / 100)
    kernel.initialize_from_data(grid.points, y)
    assert_close(kernel(grid.points[:1], diag=True)[0], y.std(), 1e-5)
    nyquist = 0.5 * (len(grid.nodes[0]) - 1) / (grid.nodes[0].max() - grid.nodes[0].min()) * (100 if normalize else 1)
    for base in bases:
        assert 0.1 * nyquist < base.mixture_means.max() <= nyquist


def test_what_only_the_base_kernel_can_do_is_pointed_out():
    with pytest.raises(TypeError, match="through base_kernel"):
        SparseGridKernel(RBF(), GRID).initialize_from_data(GRID.points, response(GRID.points))
    kernel = SparseGridKernel(kernels.SpectralMixtureKernel(2), GRID)
    with pytest.raises(AttributeError, match="through base_kernel"):
        kernel.initialize_from_data_empspect(GRID.points, response(GRID.points))
    with pytest.raises(ValueError, match="3 columns"):
        kernel.initialize_from_data(rand(5, 3), rand(5))
