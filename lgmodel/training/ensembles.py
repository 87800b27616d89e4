"""A fixed ensemble to train on: the user's own, or one that is drawn for the recipe."""

import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lgmodel.ensembles.ensemble import Ensemble, stored_in
from lgmodel.ensembles.loading import load
from lgmodel.sampling.run.sample import sample
from lgmodel.support.comparison import alike, differences
from lgmodel.theory.theory import Theory

_FEW_CHAINS = 8
Data = Ensemble | str | os.PathLike[str]


def drawn(theory: Theory, count: int, is_costly: bool, settings: dict[str, Any]) -> Tensor:
    """Draw `count` configurations by HMC. A costly action gets a few long chains, and a function also a guide."""
    settings = settings | {"group": theory.group.name, "beta": theory.beta, "lattice": theory.lattice, "method": "hmc"}
    if not is_costly and not theory.fermions:
        return sample(**settings, n=count).links
    n = min(count, _FEW_CHAINS)
    return sample(
        **settings, n=n, draws=math.ceil(count / n), thin=4, guide=None if theory.fermions else "wilson"
    ).links[:count]


def read_data(data: Data | Sequence[Data], theory: Theory) -> Tensor:
    """The links of the user's ensembles and files, which must be of this theory."""
    parts = []
    for item in data if isinstance(data, list | tuple) else [data]:
        if not isinstance(item, Ensemble | str | os.PathLike):
            raise TypeError(f"data holds a {type(item).__name__}, but takes ensembles and the paths of files")
        ensemble = item if isinstance(item, Ensemble) else load(item, lattice=theory.lattice)
        if ensemble.log_weights is not None:
            raise ValueError(f"the data {item} have weights, which training cannot use: draw them by another method")
        wanted = {
            "group": theory.group.name,
            "lattice": theory.lattice,
            "beta": theory.beta,
            "action": theory.action_name,
        }
        # Other codes' files name no beta and no action.
        known = [name for name in wanted if ensemble.beta is not None or name in ("group", "lattice")]
        if found := list(
            differences({name: getattr(ensemble, name) for name in known}, {name: wanted[name] for name in known})
        ):
            raise ValueError(f"the data {item} are of another theory: {'; '.join(found)}")
        if (probe := stored_in(ensemble).settings.action_probe) and not alike(probe, theory.probe):
            raise ValueError(f"the data {item} are of another theory: the action gives other values")
        parts.append(ensemble.links.to(torch.complex64))
    if not parts:
        raise ValueError("data is empty: give an ensemble or a file")
    # The parts may lie on different devices. Each step moves its own batch.
    return torch.cat([part.cpu() for part in parts]) if len(parts) > 1 else parts[0]
