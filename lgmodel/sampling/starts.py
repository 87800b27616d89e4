"""The links that chains begin with."""

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Chains
from lgmodel.phases import Start


def begin(chains: Chains, start: Start | None) -> None:
    """Without a `start`, it is hot: the Haar measure."""
    chains.randomize()
    if start in ("mixed", "ordered"):
        batch, hot = chains.batch, chains.links()
        links = _ordered(hot, batch.group)
        if start == "mixed":
            even = slice(batch.first % 2, None, 2)
            links[even] = hot[even]
        chains.load(links)


def _ordered(hot: Tensor, group: str) -> Tensor:
    """Unit plaquettes, in a random gauge and a random sector of the centre, neither of which a run need change."""
    dims, unit = hot.shape[-3], torch.eye(hot.shape[-1], dtype=hot.dtype, device=hot.device)
    centre = lgkernels.project(hot.flatten(1, dims)[:, :dims, 1, :1, :1] * unit, group)
    links = unit.expand_as(hot).clone()
    for mu in range(dims):
        links.select(1 + mu, 0)[..., mu, :, :] = centre[:, mu].view(-1, *[1] * (dims - 1), *unit.shape)
    return lgkernels.layouts.gauge_transform(links, hot[..., 0, :, :])
