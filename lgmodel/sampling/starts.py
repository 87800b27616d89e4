"""The links that chains begin with."""

import math

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Chains, Group, gauge_and_fermions
from lgmodel.theory.phases import Start


def begin(chains: Chains, start: Tensor | Start | None, replicas: int = 1) -> None:
    """Give the chains their first links. Without a `start` they are hot, from the Haar measure.

    So many `replicas` in a row belong to one chain, and share its kind of start or its given links.
    """
    if isinstance(start, Tensor):
        chains.load(start.repeat_interleave(replicas, 0) if replicas > 1 else start)
        return
    chains.randomize()
    if start in ("mixed", "ordered"):
        batch, hot = chains.batch, chains.links
        links = _ordered(hot, batch.group, bool(gauge_and_fermions(chains.action, len(batch.lattice))[1]))
        if start == "mixed":
            numbers = torch.arange(batch.first, batch.first + batch.size, device=batch.device) // replicas
            links = hot.where((numbers % 2 == 0).view(-1, *[1] * (hot.ndim - 1)), links)
        chains.load(links)


def _ordered(hot: Tensor, group: Group, has_fermions: bool) -> Tensor:
    """Unit plaquettes in a random gauge, and in a random sector of the centre among those with the lowest action."""
    dims = hot.shape[-3]
    unit = torch.eye(hot.shape[-1], dtype=hot.dtype, device=hot.device)
    numbers = hot.flatten(1, dims)[:, :dims, 1, :1, :1]
    centre = lgkernels.project((_favoured(numbers, group) if has_fermions else numbers) * unit, group.name)
    links = unit.expand_as(hot).clone()
    for mu in range(dims):
        links.select(1 + mu, 0)[..., mu, :, :] = centre[:, mu].view(-1, *[1] * (dims - 1), *unit.shape)
    return lgkernels.layouts.gauge_transform(links, hot[..., 0, :, :])


def _favoured(numbers: Tensor, group: Group) -> Tensor:
    """Quarks are nearest to antiperiodic with these phases. In space SU(3) has two, between which `numbers` choose."""
    angle = 2 * math.pi / 3 if group.name == "SU3" else math.pi
    phases = torch.complex(torch.full_like(numbers.real, math.cos(angle)), math.sin(angle) * numbers.imag.sign())
    phases[:, -1] = 1
    return phases
