"""A trained network together with what it was trained on."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lgmodel._modes import ordinary_torch
from lgmodel.diffusion import NOISE_BASE
from lgmodel.io import tensor_file
from lgmodel.network import ScoreNetwork

_PRETRAINED = Path(__file__).with_name("pretrained")


class Model(ScoreNetwork):
    """A score model, from `train` or `load_model`. `model(links, t)` is the score, as algebra.

    Attributes:
        group: its usual name, such as "SU3".
        beta: the coupling of the training ensemble, from which sampling rescales the score.
        action: the name of that ensemble's action.
        dims, hidden, depth, kernel_size: the lattice's dimensions, the hidden channels, the layers and their reach.
        history: `step`, `validation_loss` and `force_error` at each report of its training.
    """

    def __init__(
        self,
        *,
        group: str,
        beta: float,
        dims: int,
        hidden: int,
        recipe: dict[str, Any],
        generator: torch.Generator,
        depth: int = 2,
        kernel_size: int = 2,
        frequencies: int = 128,
        noise_base: float = NOISE_BASE,
        action: str = "wilson",
        stiffness: float | None = None,
        history: Sequence[dict[str, float]] = (),
    ) -> None:
        super().__init__(group, dims, hidden, depth, kernel_size, frequencies, generator)
        self.beta, self.action, self.noise_base = beta, action, noise_base
        self.stiffness = beta if stiffness is None else stiffness
        self.history, self._recipe = list(history), recipe

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `load_model` reads. A file that is there is replaced in one step."""
        if not self._is_unchanged:
            doubt = f"{path} gets this model's weights, but not its hooks or overridden methods"
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        names = (
            "group",
            "beta",
            "dims",
            "hidden",
            "depth",
            "kernel_size",
            "noise_base",
            "action",
            "stiffness",
            "history",
        )
        settings = {name: getattr(self, name) for name in names}
        settings |= {"frequencies": len(self.frequencies), "recipe": self._recipe}
        tensor_file.write(Path(path).expanduser(), settings, self.state_dict())


def fingerprint(model: Model) -> str:
    """A hash of all that sampling takes from a model."""
    return tensor_file.checksum(
        {"stiffness": float(model.stiffness), "base": float(model.noise_base)}, model.state_dict()
    )


def default_model(group: str, dims: int) -> Model | None:
    name = f"{group.lower()}-small" + (f"-{dims}d" if dims > 2 else "")
    return load_model(name) if (_PRETRAINED / f"{name}.safetensors").exists() else None


@ordinary_torch()
def load_model(name: str | os.PathLike[str]) -> Model:
    """Read a model file, or a shipped model such as "u2-small" or "su2-paper"."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"model is {name!r}, but must be a model, a path or the name of a shipped model")
    shipped = {file.stem: file for file in sorted(_PRETRAINED.glob("*.safetensors"))}
    path = shipped.get(name.lower() if isinstance(name, str) else "", Path(name).expanduser())
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}: give a file, or one of {', '.join(shipped)}")
    settings, tensors = tensor_file.read(path, "model")
    try:
        model = Model(**settings, generator=torch.Generator())
        model.load_state_dict(tensors, assign=True)
    except (TypeError, RuntimeError):
        raise ValueError(f"{path} has weights that do not fit its settings, as those of a changed network") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} has weights that are not finite: train the model again")
    return model
