"""The model file: the design, the data, the structure of each part and its tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor, nn

from .._archive import FilePath, read_archive, write_archive
from ..designs.design import Design
from ..designs.grid import design_of, grid_of
from . import specs

_FORMAT_VERSION = 1
# The keyword of SparseGridGP that gives each part, and the attribute that holds it.
_PARTS = {"kernel": "covar_module", "mean": "mean_module", "likelihood": "likelihood"}


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    """The state dict, and the fixed noise that GPyTorch leaves out of it."""
    fixed = {
        f"{path}.noise": part.noise for path, part in model.named_modules() if isinstance(part, FixedGaussianNoise)
    }
    return {**model.state_dict(), **fixed}


def save_model(model: Any, path: FilePath) -> None:
    parts: dict[str, Any] = {}
    for keyword, attribute in _PARTS.items():
        try:
            parts[keyword] = specs.describe(getattr(model, attribute))
        except specs.Undescribable as part:
            parts[keyword] = None
            message = f"A file holds no code, so the {part} is saved as parameters only. Pass {keyword}= to load()."
            warnings.warn(message, stacklevel=3)
    design, x = design_of(model.grid), model.train_inputs[0]
    tensors = {f"state/{name}": tensor for name, tensor in _tensors(model).items()} | {"y": model.train_targets}
    if x.dtype != torch.float64 or not design.is_points(x):
        tensors["x"] = x
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()} | design.to_arrays()
    frozen = [name for name, parameter in model.named_parameters() if not parameter.requires_grad]
    options = {"mean_uncertainty": model.mean_uncertainty, "default_kernel": model._default_kernel}
    write_archive(path, "model", _FORMAT_VERSION, arrays, parts=parts, frozen=frozen, **options)


def load_model(cls: Any, path: FilePath, given: dict[str, Any]) -> Any:
    with (
        read_archive(path, "model", _FORMAT_VERSION) as (header, arrays),
        torch.random.fork_rng(devices=[]),
        torch.device("cpu"),
    ):
        grid = grid_of(Design.from_arrays(arrays, torch.device("cpu")))
        parts = {}
        for keyword in _PARTS:
            spec = header["parts"][keyword]
            if spec is None and given[keyword] is None:
                raise ValueError(f"{path} was saved with a {keyword} of your own. Pass it again as {keyword}=.")
            parts[keyword] = specs.build(spec, grid) if given[keyword] is None else given[keyword]
        x, y = torch.from_numpy(arrays["x"]) if "x" in arrays else grid.points, arrays["y"]
        model = cls(x, y, grid=grid, mean_uncertainty=header["mean_uncertainty"], **parts)
        model._default_kernel = header["default_kernel"]
        state = {name.removeprefix("state/"): array for name, array in arrays.items() if name.startswith("state/")}
        _restore(model, state, tuple(_PARTS[keyword] for keyword, part in given.items() if part is not None))
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in header["frozen"])
    return model.eval()


def _restore(model: nn.Module, state: dict[str, np.ndarray], given: tuple[str, ...]) -> None:
    different = set(state) ^ set(_tensors(model))
    different |= {
        name
        for name, tensor in model.named_parameters()
        if name in state and name.startswith(given) and state[name].shape != tensor.shape
    }
    if different:
        raise ValueError(f"The parts passed to load() are not those that were saved: {min(different)} differs.")
    for name, array in state.items():
        path, _, leaf = name.rpartition(".")
        # In place of the storage, since bounds and noises may have other shapes than a new module gives them.
        getattr(model.get_submodule(path), leaf).data = torch.from_numpy(array)
