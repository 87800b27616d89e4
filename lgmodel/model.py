"""A trained network together with what it was trained on."""

import os
from pathlib import Path
from typing import Any

import torch

from lgmodel.io import model_file
from lgmodel.network import ScoreNetwork

_PRETRAINED = Path(__file__).with_name("pretrained")


class Model(ScoreNetwork):
    """A score model, from `train` or `load_model`. `model(links, t)` is the score, as algebra.

    Attributes:
        group: "U2" or "SU2".
        beta: the coupling of the training ensemble, from which sampling rescales the score.
        hidden: the number of hidden channels.
    """

    def __init__(
        self, *, group: str, beta: float, dims: int, hidden: int, recipe: dict[str, Any], generator: torch.Generator
    ) -> None:
        super().__init__(group, dims, hidden, generator)
        self.beta, self._recipe = beta, recipe

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `load_model` reads. A file that is there is replaced in one step."""
        settings = {
            "group": self.group,
            "beta": self.beta,
            "dims": self.dims,
            "hidden": self.hidden,
            "recipe": self._recipe,
        }
        model_file.write(Path(path).expanduser(), settings, self.state_dict())


def load_model(name: str | os.PathLike[str]) -> Model:
    """Read a model file, or a shipped model: "u2-small", "su2-small", "u2-paper" or "su2-paper"."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"model is {name!r}, but must be a model, a path or the name of a shipped model")
    shipped = {file.stem: file for file in sorted(_PRETRAINED.glob("*.safetensors"))}
    path = shipped.get(name.lower() if isinstance(name, str) else "", Path(name).expanduser())
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}: give a file, or one of {', '.join(shipped)}")
    settings, tensors = model_file.read(path)
    try:
        model = Model(**settings, generator=torch.Generator())
        model.load_state_dict(tensors, assign=True)
    except (TypeError, RuntimeError):
        raise ValueError(f"{path} is damaged: its weights do not fit its settings") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} has weights that are not finite: train the model again")
    return model
