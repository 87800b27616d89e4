"""A trained network together with what it was trained on."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lgkernels.chains import group_named
from lgmodel.models.diffusion import NOISE_BASE
from lgmodel.models.network import ScoreNetwork
from lgmodel.support import checks, tensor_file
from lgmodel.theory.theory import names_fermions


class Model(ScoreNetwork):
    """A score model, from `train`, `load_model` or `Model.from_network`. `model(links, t)` is the score, as algebra.

    Attributes:
        group: its usual name, such as "SU3".
        beta: the coupling of the training ensemble, from which sampling rescales the score.
        action: the name of that ensemble's action.
        dims, hidden, depth, kernel_size: the lattice's dimensions, the hidden channels, the layers and their reach.
        network: in place of the last three, the module that `train` was given.
        history: `step`, `validation_loss` and `force_error` at each report of its training.
    """

    _kind: str | None = None  # None for the paper's network
    _architecture: tuple[str, ...] = "hidden", "depth", "kernel_size", "frequencies"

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
        self._record_training(beta, recipe, noise_base, action, stiffness, history)

    @staticmethod
    def from_network(network: torch.nn.Module, *, group: str, beta: float, dims: int) -> "Model":
        """A model round a network that your own loop has trained, for `sample` and `save`. It shares the weights.

        Args:
            network: as for `train`. It gives the score of the links that `diffuse` gives at time t.
            beta: the coupling of the Wilson action that it was trained at, from which sampling rescales the score.
            dims: the lattice's number of dimensions.
        """
        from lgmodel.models.own import OwnModel  # It is a subclass.

        beta, dims = checks.number("beta", beta, positive=True), checks.integer("dims", dims, lowest=2)
        training = {"recipe": {}, "noise_base": NOISE_BASE, "action": "wilson", "stiffness": None}
        return OwnModel(network, group=group_named(group).name, dims=dims, beta=beta, **training)

    def _record_training(
        self,
        beta: float,
        recipe: dict[str, Any],
        noise_base: float,
        action: str,
        stiffness: float | None,
        history: Sequence[dict[str, float]] = (),
    ) -> None:
        self.beta, self.action, self.noise_base = beta, action, noise_base
        self.stiffness = beta if stiffness is None else stiffness
        self.history, self._recipe = list(history), recipe

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `load_model` reads. A file that is there is replaced in one step."""
        self._warn_of_what_is_not_saved(path)
        names = "group", "beta", "dims", "noise_base", "action", "stiffness", "history", *self._architecture
        settings = {name: getattr(self, name) for name in names} | {"recipe": self._recipe}
        if "frequencies" in settings:
            settings["frequencies"] = len(self.frequencies)
        if self._kind:
            settings["kind"] = self._kind
        tensor_file.write(Path(path).expanduser(), settings, self.state_dict(), format_version(self))

    def _warn_of_what_is_not_saved(self, path: object) -> None:
        if not self._is_built_in:
            warning = f"{path} gets this model's weights, but not its hooks or overridden methods"
            warnings.warn(warning, RuntimeWarning, stacklevel=3)


def format_version(model: Model) -> int:
    """The oldest format that can hold this kind of model, or a checkpoint of its training."""
    return 4 if names_fermions(model.action) else 2 if model._kind else 1


def fingerprint(model: Model) -> str:
    """A hash of all that sampling takes from a model."""
    return tensor_file.checksum(
        {"stiffness": float(model.stiffness), "base": float(model.noise_base)}, model.state_dict()
    )
