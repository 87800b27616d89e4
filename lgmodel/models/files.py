"""Reading a model of any kind, and the shipped ones."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lgkernels.chains import Group
from lgmodel.models.fading import FadingModel
from lgmodel.models.model import Model
from lgmodel.models.own import OwnModel
from lgmodel.support import tensor_file
from lgmodel.support.comparison import differences
from lgmodel.support.torch_modes import ordinary_torch, uncompiled

_PRETRAINED = Path(__file__).with_name("pretrained")


def shipped_model(group: Group, kind: str, dims: int) -> Model | None:
    """The shipped model of this kind, such as "small", or None if there is none."""
    name = f"{group.name.lower()}-{kind}" + (f"-{dims}d" if dims > 2 else "")
    return load_model(name) if (_PRETRAINED / f"{name}.safetensors").exists() else None


@ordinary_torch()
def load_model(name: str | os.PathLike[str], *, network: torch.nn.Module | None = None) -> Model:
    """Read a model file, or a shipped model such as "u2-small" or "su2-paper".

    Args:
        network: for a model of your own network, an instance of it, which takes the file's weights. A file holds
            no code.
    """
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"model is {name!r}, but must be a model, a path or the name of a shipped model")
    shipped = {file.stem: file for file in sorted(_PRETRAINED.glob("*.safetensors"))}
    path = shipped.get(name.lower() if isinstance(name, str) else "", Path(name).expanduser())
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file {path}: give a file, or one of {', '.join(shipped)}")
    settings, tensors = tensor_file.read(path, "model")
    if (kind := settings.pop("kind", None)) == OwnModel._kind:
        return _own(path, settings, tensors, network)
    if network is not None and not isinstance(uncompiled(network), Model):
        raise ValueError(f"{path} holds a built-in network: leave out `network`")
    try:
        model = (FadingModel if kind == FadingModel._kind else Model)(**settings, generator=torch.Generator())
        model.load_state_dict(tensors, assign=True)
    except (TypeError, RuntimeError):
        raise ValueError(f"{path} has weights that do not fit its settings, as those of a changed network") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} has weights that are not finite: train the model again")
    return model


def _own(path: Path, settings: dict[str, Any], tensors: dict[str, Tensor], network: torch.nn.Module | None) -> Model:
    name = settings.pop("network_name")
    if network is None:
        raise ValueError(f"{path} holds only the weights of a {name}: use lgmodel.load_model(…, network={name}(…))")
    model = OwnModel(network, **settings)
    # `torch.compile` puts this into the names, and the network may be compiled at only one of the two times.
    names = {name.replace("_orig_mod.", ""): name for name in model.state_dict()}
    tensors = {names.get(plain := key.replace("_orig_mod.", ""), plain): x for key, x in tensors.items()}
    # torch would load those that fit before it refuses the others.
    there, here = ({key: tuple(x.shape) for key, x in each.items()} for each in (tensors, model.state_dict()))
    if found := "; ".join(differences(there, here)):
        raise ValueError(f"{path} holds the weights of a {name}, which do not fit this network: {found}")
    model.load_state_dict(tensors)
    return model.eval()
