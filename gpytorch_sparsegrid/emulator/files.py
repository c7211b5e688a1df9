"""The model file: the design, the data, the structure of each part and its tensors."""

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor, nn

from .._archive import FilePath, read_archive, write_archive
from .._compat import own_priors
from .._warnings import warn
from ..designs.design import Design
from ..designs.grid import design_of, grid_of
from ..designs.inputs import Inputs
from . import specs
from .learning.kernel import LearnedKernel
from .ties import find_ties, restore_ties, restore_version_1_ties
from .transform import OutputTransform

_FORMAT_VERSION = 3
# The keyword of SparseGridGP that gives each part, and the attribute that holds it.
_PARTS = {"kernel": "covar_module", "mean": "mean_module", "likelihood": "likelihood"}


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    """The state dict, and the fixed noise that GPyTorch leaves out of it."""
    fixed = {
        f"{path}.noise": part.noise for path, part in model.named_modules() if isinstance(part, FixedGaussianNoise)
    }
    return {**model.state_dict(), **fixed}


def save_model(model: ExactGP, path: FilePath) -> None:
    parts: dict[str, Any] = {}
    kernel_grid = model.covar_module.base_kernel.grid
    for keyword, attribute in _PARTS.items():
        try:
            parts[keyword] = specs.describe(getattr(model, attribute), kernel_grid)
        except specs.Undescribable as part:
            parts[keyword] = None
            message = f"A file holds no code, so the {part} is saved as parameters only. Pass {keyword}= to load()."
            warn(message)
    if model_priors := list(own_priors(model)):
        warn(
            f"A file cannot rebuild priors on the model itself. Register {', '.join(model_priors)} again after load().",
        )
    design = design_of(model.grid)
    x = model.train_inputs[0]
    tensors = {f"state/{name}": tensor for name, tensor in _tensors(model).items()} | {"y": model.train_targets}
    if x.dtype != torch.float64 or not design.is_points(x):
        tensors["x"] = x
    if model.failed_points is not None:
        tensors["failed_points"] = model.failed_points
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()} | design.to_arrays()
    frozen = [name for name, parameter in model.named_parameters() if not parameter.requires_grad]
    options = {"mean_uncertainty": model.mean_uncertainty, "default_kernel": model._default_kernel}
    options["finds_noise"] = model._finds_noise
    structure = {"parts": parts, "frozen": frozen, "ties": find_ties(model), "model_priors": model_priors}
    names = {
        "inputs": None if model.named_inputs is None else model.named_inputs.to_json(),
        "outputs": model.output_names,
        "in_coordinates": design_of(kernel_grid).original is not None,
    }
    write_archive(path, "model", _FORMAT_VERSION, arrays, **structure, **options, **names)


def load_model(cls: Any, path: FilePath, given: dict[str, Any]) -> Any:
    with (
        read_archive(path, "model", _FORMAT_VERSION) as (header, arrays),
        torch.random.fork_rng(devices=[]),
        torch.device("cpu"),
    ):
        grid = grid_of(Design.from_arrays(arrays, torch.device("cpu")))
        kernel_grid = grid_of(design_of(grid).in_coordinates()) if header.get("in_coordinates") else grid
        state = _under("state/", arrays)
        parts = {}
        for keyword, attribute in _PARTS.items():
            spec = header["parts"][keyword]
            if spec is None and given[keyword] is None:
                raise ValueError(f"{path} was saved with a {keyword} of your own. Pass it again as {keyword}=.")
            parts[keyword] = specs.build(spec, kernel_grid) if given[keyword] is None else given[keyword]
            if header["version"] == 1 and given[keyword] is None:
                restore_version_1_ties(parts[keyword], spec["constraints"], _under(f"{attribute}.", state))
        x = torch.from_numpy(arrays["x"]) if "x" in arrays else grid.points
        y = arrays["y"]
        model = cls(x, y, grid=grid, mean_uncertainty=header["mean_uncertainty"], **parts)
        model._default_kernel = header["default_kernel"]
        model._finds_noise = header.get("finds_noise", True)
        model.named_inputs = Inputs.from_json(header["inputs"]) if header.get("inputs") else None
        model.output_names = header.get("outputs")
        model.failed_points = torch.from_numpy(arrays["failed_points"]) if "failed_points" in arrays else None
        if response := _under("response.", state):
            model.response = OutputTransform(response)
        # A subclass may have registered its priors again in its constructor.
        absent = tuple(f"{name}." for name in header.get("model_priors", []) if not hasattr(model, name))
        state = {name: array for name, array in state.items() if not name.startswith(absent)}
        _restore(model, state, tuple(_PARTS[keyword] for keyword, part in given.items() if part is not None))
        restore_ties(model, header.get("ties", {}))
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in header["frozen"])
    return model.eval()


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _restore(model: nn.Module, state: dict[str, np.ndarray], given: tuple[str, ...]) -> None:
    for path, part in model.named_modules():
        if isinstance(part, LearnedKernel):
            part.expect(state, f"{path}.")
    different = set(state) ^ set(_tensors(model))
    different |= {
        name
        for name, tensor in model.named_parameters()
        if name in state and name.startswith(given) and state[name].shape != tensor.shape
    }
    first_names: dict[int, str] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        first = first_names.setdefault(id(parameter), name)
        if not different and not np.array_equal(state[name], state[first], equal_nan=True):
            different.add(name)  # it is tied now, and was not when it was saved
    if different:
        raise ValueError(f"The parts passed to load() are not those that were saved: {min(different)} differs.")
    for name, array in state.items():
        path, _, leaf = name.rpartition(".")
        array = array.reshape(()) if leaf == "lower_bound" and array.size == 1 else array  # as rescale_noise has it
        # In place of the storage, since bounds and noises may have other shapes than a new module gives them.
        getattr(model.get_submodule(path), leaf).data = torch.from_numpy(array)
