"""The models of GPyTorch's example notebooks, and composed kernels, at size."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import gpytorch
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpytorch_sparsegrid import ComposedKernel, NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel
from gpytorch_sparsegrid._limits import NoFastPath

from .harness import duration, once, peak_gigabytes, print_table
from .stock import response, unit_bounds

_NOISE = 0.05


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel, likelihood: likelihoods.Likelihood | None = None) -> None:
        super().__init__(x, y, likelihood or likelihoods.GaussianLikelihood(batch_shape=kernel.batch_shape))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(batch_shape=kernel.batch_shape), kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Multitask(Model):
    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(x)[:, None].repeat(1, 2), self.covar_module(x))


class Hadamard(Model):
    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.task_covar_module = kernels.IndexKernel(num_tasks=2, rank=1)

    def forward(self, x: Tensor, i: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.task_covar_module(i)))


def second(x: Tensor) -> Tensor:
    return 0.8 * response(x) + 0.3 * x[:, 0] * x[:, 1]


def both(x: Tensor) -> Tensor:
    return torch.stack([response(x), second(x)], 1)


def noisy(values: Tensor) -> Tensor:
    return values + _NOISE * torch.randn_like(values)


def matern(grid: SparseGrid, nu: float = 2.5, batch: int = 0) -> Kernel:
    shape = torch.Size([batch] if batch else [])
    base = kernels.MaternKernel(nu=nu, ard_num_dims=grid.dim, batch_shape=shape)
    return ScaleKernel(SparseGridKernel(base, grid), batch_shape=shape)


def single(kernel: Callable[[SparseGrid], Kernel], grid: SparseGrid, noise: bool = True) -> Model:
    x, y = grid.points, response(grid.points)
    return Model(x, noisy(y), kernel(grid)) if noise else Model(x, y, kernel(grid), NoiselessLikelihood())


def composed(other: Callable[[SparseGrid], Kernel], grid: SparseGrid, noise: bool = True) -> Model:
    return single(lambda grid: ComposedKernel(other(grid) + matern(grid)), grid, noise)


def fixed_noise(grid: SparseGrid) -> Model:
    variances = _NOISE**2 * (0.5 + grid.points[:, 0])
    y = response(grid.points) + variances.sqrt() * torch.randn_like(variances)
    return Model(grid.points, y, matern(grid), likelihoods.FixedNoiseGaussianLikelihood(variances))


def dirichlet(grid: SparseGrid) -> Model:
    labels = (noisy(response(grid.points)) > 0).long()
    likelihood = likelihoods.DirichletClassificationLikelihood(labels, learn_additional_noise=True, dtype=torch.float64)
    return Model(grid.points, likelihood.transformed_targets, matern(grid, batch=2), likelihood)


def model_list(grid: SparseGrid) -> gpytorch.models.IndependentModelList:
    return gpytorch.models.IndependentModelList(
        *(Model(grid.points, y, matern(grid)) for y in noisy(both(grid.points)).T)
    )


def multitask(grid: SparseGrid) -> Model:
    kernel = ComposedKernel(kernels.MultitaskKernel(matern(grid).base_kernel, num_tasks=2))
    return Multitask(grid.points, noisy(both(grid.points)), kernel, likelihoods.MultitaskGaussianLikelihood(2))


def independent(grid: SparseGrid) -> SparseGridGP:
    options = {"kernel": matern(grid, batch=2), "likelihood": likelihoods.MultitaskGaussianLikelihood(2)}
    return SparseGridGP(grid.points, noisy(both(grid.points)), **options)


def hadamard(grid: SparseGrid, noise: bool = True) -> Model:
    coarse = grid.points[(grid.indices > 0).sum(1) <= 2]
    x, y = torch.cat([coarse, grid.points]), torch.cat([response(coarse), second(grid.points)])
    tasks = (torch.arange(len(x), device=x.device) >= len(coarse)).long()[:, None]
    likelihood = likelihoods.GaussianLikelihood() if noise else NoiselessLikelihood()
    return Hadamard((x, tasks), noisy(y) if noise else y, matern(grid).base_kernel, likelihood)


def rbf(grid: SparseGrid) -> Kernel:
    return ScaleKernel(RBFKernel(ard_num_dims=grid.dim))


def exact_values_with_noise(grid: SparseGrid) -> Model:
    """The remedy for a sum without noise that is refused."""
    return Model(grid.points, response(grid.points), ComposedKernel(rbf(grid) + matern(grid)))


# Each with the number of its tasks or terms.
MODELS = {
    "the tutorial": (1, partial(single, matern)),
    "fixed noise": (1, fixed_noise),
    "Dirichlet classification": (2, dirichlet),
    "spectral mixture": (1, partial(single, lambda grid: SparseGridKernel(kernels.SpectralMixtureKernel(2), grid))),
    "batch mode": (2, lambda grid: Model(grid.points, noisy(both(grid.points)).T, matern(grid, batch=2))),
    "model list": (2, model_list),
    "`MultitaskKernel`": (2, multitask),
    "independent outputs, as `SparseGridGP`": (2, independent),
    "Hadamard": (2, hadamard),
    "Hadamard, no noise": (2, partial(hadamard, noise=False)),
    "RBF × ours": (1, partial(single, lambda grid: ComposedKernel(RBFKernel() * matern(grid)))),
    "linear + ours": (2, partial(composed, lambda grid: kernels.LinearKernel())),
    "ours + ours": (2, partial(composed, partial(matern, nu=1.5))),
    "RBF + ours": (2, partial(composed, rbf)),
    "RBF + ours, no noise": (2, partial(composed, rbf, noise=False)),
    "the same values with a `GaussianLikelihood`": (2, exact_values_with_noise),
}


def _grid(dim: int, level: int, device: str) -> tuple[SparseGrid, Tensor]:
    torch.manual_seed(0)
    grid = SparseGrid.regular(dim, level, bounds=unit_bounds(dim, device))
    return grid, torch.rand(100, dim).to(grid.bounds)


def loss(model: gpytorch.Module) -> Tensor:
    is_list = isinstance(model, gpytorch.models.IndependentModelList)
    mll = gpytorch.mlls.SumMarginalLogLikelihood if is_list else gpytorch.mlls.ExactMarginalLogLikelihood
    return -mll(model.likelihood, model.train())(model(*model.train_inputs), model.train_targets).sum()


def _train(model: gpytorch.Module, steps: int) -> float:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)

    def step() -> None:
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()

    return statistics.mean(once(step)[0] for _ in range(steps))


@torch.no_grad()
def predict(name: str, model: gpytorch.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """The means, with any outputs first, and the ``fast_pred_var`` variances of the model of that name."""
    inputs = [x]
    if name == "model list":
        inputs.append(x)
    if "Hadamard" in name:
        inputs.append(torch.zeros_like(x[:, :1]).long())
    with gpytorch.settings.fast_pred_var():
        prediction = model.eval()(*inputs)
        parts = prediction if isinstance(prediction, list) else [prediction]
        variances = torch.stack([part.lazy_covariance_matrix.diagonal() for part in parts])
    return parts[0].mean.mT if isinstance(prediction, MultitaskMultivariateNormal) else parts[0].mean, variances


def model_case(name: str, dim: int, level: int, steps: int, device: str) -> dict[str, float]:
    grid, x = _grid(dim, level, device)
    model = MODELS[name][1](grid).to(x)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        try:
            step = _train(model, steps)
        except NoFastPath:
            return {"refused after": time.perf_counter() - started}
        elapsed, (mean, _) = once(partial(predict, name, model, x))
    error = (mean.reshape(-1, len(x))[0] - response(x)).square().mean().sqrt().item()
    if "Dirichlet" in name:
        error = (mean.argmax(0) != (response(x) > 0)).double().mean().item()
    return {"step": step, "predict": elapsed, "error": error, "memory": peak_gigabytes(), "warnings": len(caught)}


def uses_case(dim: int, level: int, steps: int, device: str) -> list[list[str]]:
    """What the notebooks do with the tutorial's model once it is trained."""
    import pyro.infer.autoguide

    grid, x = _grid(dim, level, device)
    _train(model := single(matern, grid).to(x), steps)

    def sample() -> Tensor:
        with gpytorch.settings.fast_pred_var(), gpytorch.settings.fast_pred_samples():
            return model.eval()(x).sample(torch.Size([1000]))

    def score() -> Tensor:
        return gpytorch.metrics.negative_log_predictive_density(model.likelihood(model.eval()(x)), noisy(response(x)))

    def generate() -> None:
        sampled = model.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(grid.points)), obs=model.train_targets)

    def nuts() -> None:
        start = {"covar_module.outputscale_prior": model.covar_module.outputscale.detach()}
        model.covar_module.register_prior("outputscale_prior", gpytorch.priors.LogNormalPrior(0, 1), "outputscale")
        kernel = pyro.infer.NUTS(
            generate, max_tree_depth=3, init_strategy=pyro.infer.autoguide.init_to_value(values=start)
        )
        model.train()
        pyro.infer.MCMC(kernel, num_samples=steps // 2, warmup_steps=steps // 2, disable_progbar=True).run()

    with torch.no_grad():
        times = {"LOVE: 1,000 joint samples at 100 points": once(sample)[0], "metrics at 100 points": once(score)[0]}
    times["NUTS on the output scale, a draw"] = once(nuts)[0] / steps
    return [[name, duration(value), f"{peak_gigabytes():.1f} GB"] for name, value in times.items()]


def at_size(run: Callable, quick: bool, device: str) -> None:
    case, plain = ((3, 2, 2) if quick else (10, 6, 30)), []

    def row(name: str) -> list[str]:
        found = run(model_case, name, *case, device)
        if "refused after" in found:
            return [name, f"refused after {duration(found['refused after'])}", *"–––––"]
        plain.append(found["step"])
        return [
            name,
            duration(found["step"]),
            f"{found['step'] / (plain[0] * MODELS[name][0]):.1f}",
            duration(found["predict"]),
            f"{found['error']:.1g}",
            f"{found['memory']:.1f} GB",
            found["warnings"],
        ]

    header = ["", "step", "÷ tutorial, per task or term", "100 predictions", "error", "peak memory", "warnings"]
    print_table(f"Notebooks and composed kernels at d = {case[0]}, level {case[1]}", header, map(row, MODELS))
    print_table("Uses of the tutorial's model", ["", "time", "peak memory"], run(uses_case, *case, device))
