"""The `start` that a user gives: a name, links or an ensemble."""

import hashlib
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Batch
from lgmodel.ensembles.ensemble import Ensemble, stored_in
from lgmodel.io.stored import chain_starts
from lgmodel.support.tensor_file import checksum
from lgmodel.theory.phases import Start
from lgmodel.theory.plaquette import mean_plaquette

NAMED = "hot", "ordered"
AnyStart = Tensor | Ensemble | Literal["hot", "ordered"]
# Given links count as a hot start if their mean plaquette is below this.
_HOT_PLAQUETTE = 0.3


class GivenStart(NamedTuple):
    """The start that the user has asked for."""

    links: Tensor | None  # one configuration for each chain, unless the start has only a name
    name: Start | None  # links are called hot if they are disordered
    sha256: str
    origin: str | None = None  # a hash of the links and of any seed that made them, from which fresh noise follows

    def noise_seed(self, seed: int) -> int | None:
        """The seed for chains from these links. With the seed that made them they would meet the same noise again."""
        if self.origin is None:
            return None
        return int.from_bytes(hashlib.sha256(f"{seed} {self.origin}".encode()).digest()[:8]) >> 1


def given_start(start: AnyStart, n: int, batch: Batch) -> GivenStart:
    if isinstance(start, str):
        if start not in NAMED:
            raise ValueError(f"start is {start!r}, but must be 'hot', 'ordered', an ensemble or links")
        return GivenStart(None, start, checksum({"start": start}, {}))
    links = _checked(_last_draws(start, n) if isinstance(start, Ensemble) else start, n, batch)
    origin = sha256 = checksum({}, {"start": links.contiguous()})
    if isinstance(start, Ensemble) and (earlier := stored_in(start).settings.seed_of_noise) is not None:
        # With the earlier seed, the noise is new even if every chain has rejected its proposals.
        origin = checksum({"seed": earlier}, {"start": links[0].contiguous()})
    is_hot = mean_plaquette(links[:1]).item() < _HOT_PLAQUETTE
    return GivenStart(links.expand(n, *links.shape[1:]), "hot" if is_hot else None, sha256, origin)


def _last_draws(ensemble: Ensemble, n: int) -> Tensor:
    is_last = np.zeros(len(ensemble), bool)
    is_last[chain_starts(ensemble.chain) - 1] = True
    if (count := is_last.sum()) not in (1, n):
        raise ValueError(f"start has {count:,} chains, and n is {n:,}: give a chain for each, or one for all")
    return ensemble[is_last].links


def _checked(start: Tensor, n: int, batch: Batch) -> Tensor:
    """Check the links of a start, and return one configuration or `n`, with a batch axis."""
    if not isinstance(start, Tensor) or start.dtype not in (torch.complex64, torch.complex128):
        raise TypeError("start must be a complex64 or complex128 tensor of links, an ensemble, 'hot' or 'ordered'")
    shape = batch.shape[1:]
    if start.ndim > 1 and start.shape[-1] == start.shape[-2] != shape[-1]:
        raise ValueError(
            f"start has {start.shape[-1]}×{start.shape[-1]} matrices, which are not those of {batch.group}"
        )
    if start.shape not in (shape, (1, *shape), (n, *shape)):
        raise ValueError(f"start has shape {tuple(start.shape)}, but needs {(n, *shape)}, or {shape} for all chains")
    start = start.detach().resolve_conj().reshape(-1, *shape)
    for part in start.split(batch.size):
        distance = (lgkernels.project(part, batch.group.name) - part).abs().max()
        if not distance < 1e-3:
            raise ValueError(f"start has links {distance:.2g} away from {batch.group}: use lgkernels.project on them")
    return start
