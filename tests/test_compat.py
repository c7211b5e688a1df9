"""Each private part of another library that the package relies on, by itself. A failure here names what changed."""

import ast
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import gpytorch
import pytest
import scipy.stats
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import IndexKernel, RBFKernel, RFFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import NormalPrior
from linear_operator.operators import DenseLinearOperator
from torch.autograd import forward_ad

from gpytorch_sparsegrid import _compat as compat

from .helpers import TutorialModel, assert_close, rand


def test_each_name_is_tested():
    tree = ast.parse(Path(compat.__file__).read_text("utf-8"))
    names = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)] + compat.__all__
    tests = Path(__file__).read_text("utf-8")
    assert [name for name in names if f"compat.{name}" not in tests] == []


def test_tensors():
    tensor = torch.zeros(3)
    before = compat.change_count(tensor)
    tensor[1:].add_(1)
    assert compat.change_count(tensor) > before
    assert compat.viewed_tensor(tensor.expand(2, 3)) is tensor
    assert compat.viewed_tensor(tensor) is None
    with torch.inference_mode():
        assert compat.change_count(torch.zeros(1)) == 0


def test_the_tables_of_a_module():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2))
    assert compat.own_modules(module) == {"0": module[0]}
    assert compat.own_parameters(module[0])["bias"] is module[0].bias
    assert compat.own_buffers(module[0])["running_var"] is module[0].running_var

    copy = object.__new__(torch.nn.BatchNorm1d)
    compat.adopt_state(copy, module[0], {})
    compat.own_parameters(copy)["bias"] = torch.ones(2)
    assert copy.weight is module[0].weight
    assert copy.bias.all() and not module[0].bias.any()


def test_hooks():
    module = torch.nn.Linear(1, 1)
    module.register_forward_hook(print)
    module.register_forward_pre_hook(print)
    assert compat.count_forward_hooks(module) == 2
    seen = []
    compat.before_loading(module, lambda owner, state, prefix, *rest: seen.append((owner, sorted(state), prefix)))
    module.load_state_dict(module.state_dict())
    assert seen == [(module, ["bias", "weight"], "")]


def test_tracers():
    seen = []
    torch.func.vmap(lambda x: seen.append(compat.is_transformed()) or x)(torch.ones(1))
    with forward_ad.dual_level():
        seen.append(compat.is_transformed())
    assert seen == [True, True]
    assert not compat.is_transformed()


@pytest.mark.slow
def test_a_function_is_hidden_from_the_compiler():
    hidden = compat.never_compiled(torch.compiler.is_compiling)
    compiled = torch.compile(lambda x: (x + torch.compiler.is_compiling(), hidden()), backend="eager")
    assert compiled(torch.zeros(())) == (1, False)


def test_a_negative_step():
    with pytest.raises(ValueError) as caught:
        torch.ones(2)[::-1]
    assert compat.is_negative_step(caught.value)


def test_priors_and_constraints():
    prior = NormalPrior(0.0, 1.0, validate_args=True, transform=torch.log)
    constraint = Positive(torch.exp, torch.log)
    kernel = RBFKernel(lengthscale_prior=prior, lengthscale_constraint=constraint)
    kernel.register_prior("by_name", prior, "raw_lengthscale")
    priors = compat.own_priors(kernel)
    assert priors["lengthscale_prior"][0] is prior
    assert compat.prior_attribute(priors["lengthscale_prior"][1]) is None
    assert compat.prior_attribute(priors["by_name"][1]) == "raw_lengthscale"
    assert compat.own_constraints(kernel) == {"raw_lengthscale_constraint": constraint}
    assert compat.transform_of(prior) is torch.log
    assert compat.transform_of(constraint) is torch.exp
    assert compat.inverse_transform_of(constraint) is torch.log
    assert compat.validates_arguments(prior)

    model = TutorialModel(rand(3, 1), rand(3), GaussianLikelihood(), RBFKernel(lengthscale_prior=prior))
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    assert_close(compat.add_priors(mll, torch.ones(())), 1 + prior.log_prob(model.covar_module.lengthscale).sum(), 1e-6)


def test_kernels():
    scaled = ScaleKernel(RBFKernel(batch_shape=torch.Size([2])))
    assert compat.own_batch_shape(scaled) == ()
    compat.set_own_batch_shape(scaled, torch.Size([3, 1]))
    assert scaled.batch_shape == (3, 2)

    tasks = IndexKernel(3).double()
    assert_close(compat.task_covariance(tasks), tasks.covar_matrix.to_dense())
    fourier = RFFKernel(5, num_dims=2).double()
    x = rand(4, 2)
    features = compat.fourier_features(fourier, x)
    assert_close(features @ features.T, fourier(x).to_dense())


def test_likelihoods():
    likelihood = GaussianLikelihood()
    assert isinstance(likelihood, compat.GaussianLikelihoodBase)
    assert torch.equal(compat.noise_covariance(likelihood, torch.Size([3])).to_dense(), likelihood.noise * torch.eye(3))


def test_linear_operator():
    operator = DenseLinearOperator(torch.ones(2, 2))
    assert torch.equal(compat.added_diagonal(operator, torch.tensor(3.0)).to_dense(), 3 * torch.eye(2))
    assert compat.device_and_dtype("cpu", dtype=torch.float64)[1] == torch.float64
    assert compat.selects_all(slice(None)) and not compat.selects_all(slice(1))
    with pytest.raises(RuntimeError):
        compat.check_matmul_shapes(torch.Size([2, 2]), torch.Size([3, 1]))

    class Setting(compat.ValueSetting):
        _global_value = 1

    with Setting(2):
        assert Setting.value() == 2
    assert Setting.value() == 1


def test_what_an_exact_gp_leaves_within_reach_of_its_strategy():
    seen = {}

    class Strategy(DefaultPredictionStrategy):
        def exact_prediction(self, test_mean, **covariances):
            seen["mean"] = compat.training_mean(test_mean, 3)
            return super().exact_prediction(test_mean, **covariances)

        def get_fantasy_strategy(self, *arguments):
            seen["model"] = compat.fantasy_model_in_making()

    class Kernel(RBFKernel):
        def prediction_strategy(self, *arguments):
            return Strategy(*arguments)

    x = rand(3, 1)
    model = TutorialModel(x, rand(3), GaussianLikelihood(), Kernel(), gpytorch.means.LinearMean(1)).double().eval()
    model(rand(2, 1))
    assert_close(seen["mean"], model.mean_module(x))
    assert model.get_fantasy_model(rand(1, 1), rand(1)) is seen["model"]


@pytest.mark.slow
def test_botorch_and_dask():
    from botorch.models.transforms import Standardize
    from distributed import KilledWorker

    assert compat.outcome_batch_shape(Standardize(1, batch_shape=torch.Size([2]))) == (2,)
    assert compat.is_killed_dask_worker(KilledWorker("task", None, 1))


@pytest.mark.skipif(not hasattr(scipy.stats, "Binomial"), reason="SciPy has no discrete random variables yet")
def test_scipy():
    assert compat.is_discrete_variable(scipy.stats.Binomial(n=3, p=0.5))
    assert not compat.is_discrete_variable(scipy.stats.Normal())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_executors():
    with ThreadPoolExecutor(3) as pool:
        assert compat.count_workers(pool) == 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(compat.is_forked_worker).result()
    assert not compat.is_forked_worker()


@pytest.mark.parametrize("interleaved", [True, False])
def test_the_layout_of_a_multitask_distribution(interleaved):
    mean, covariance = torch.rand(3, 2), torch.eye(6)
    stock = gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance, interleaved=interleaved)
    assert compat.is_interleaved(stock) == interleaved
    built = object.__new__(type(stock))
    compat.set_task_layout(built, mean.shape, interleaved)
    gpytorch.distributions.MultivariateNormal.__init__(built, stock.loc, covariance)
    assert vars(built).keys() == vars(stock).keys() and torch.equal(built.mean, mean)
