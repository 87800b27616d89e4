"""What the pilot run watches. Plain large loops are mostly noise, so these are measured on blocked links."""

import math
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group
from lgmodel.sampling.sectors import Plane, flux_cost
from lgmodel.theory.plaquette import mean_plaquette
from lgmodel.theory.theory import Theory

PLAQUETTE, LOCAL_ORDER, FLUX, FLUX_SECTOR = "the plaquette", "the local order", "the flux", "the flux modulo N"

# At this cost in action, one unit of flux has a probability of 1%.
_RARE_FLUX = 4.6


@torch.no_grad()
def slow_modes(links: Tensor, theory: Theory) -> dict[str, np.ndarray]:
    """Each slow observable's value in each chain, by the name that an error message gives it."""
    lattice, size = theory.lattice, links.shape[-1]
    shortest = max(mu for mu, extent in enumerate(lattice) if extent == min(lattice))
    time = len(lattice) - 1
    found = {PLAQUETTE: mean_plaquette(links), LOCAL_ORDER: _local_order(links, shortest)}
    if not theory.group.is_special:
        flux = _flux(links, _widest_plane(lattice))
        found |= {FLUX: flux.abs(), FLUX_SECTOR: flux % size != 0}
    side = 1
    while max(links.shape[1:-3]) >= 4:
        links, side = _blocked(links, theory.group), 2 * side
        found[f"the smeared loop of side {side}"] = mean_plaquette(links)
    for mu in dict.fromkeys((shortest, time)):
        loop = _polyakov_loops(links, mu).flatten(1).mean(1)
        found[f"the Polyakov loop's modulus along axis {mu}"] = loop.abs()
        if not theory.has_centre_symmetry:
            found[f"the Polyakov loop along axis {mu}"] = loop.real
    return {name: values.double().numpy(force=True) for name, values in found.items()}


def flux_matters(theory: Theory, plaquette: float) -> bool:
    """Whether a single unit of U(1) flux may be common. Spread over N colours, it costs 1/N² of what N units do."""
    group = theory.group
    cost = plaquette * flux_cost(theory, _widest_plane(theory.lattice)) / group.size**2
    return not group.is_special and cost < _RARE_FLUX


def watches_charge(theory: Theory) -> bool:
    """Whether the charge has sectors that may freeze. In two dimensions, winding or the defect frees it."""
    return len(theory.lattice) == 4 and theory.group.size > 1


def keeps_charge(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the charges have kept over half of their correlation, or were never seen."""
    return bool(2 * ((after - before) ** 2).sum() <= (after**2 + before**2).sum())


@torch.no_grad()
def rounded_charge(links: Tensor, group: Group) -> np.ndarray:
    """The clover charge in four dimensions, after smearing, rounded to a whole number."""
    return (
        lgkernels.clover_charge(lgkernels.stout(links, 0.12, group.name, steps=12), group.name)
        .round()
        .numpy(force=True)
    )


def _widest_plane(lattice: tuple[int, ...]) -> Plane:
    return max(combinations(range(len(lattice)), 2), key=lambda plane: math.prod(lattice[mu] for mu in plane))


def _flux(links: Tensor, plane: Plane) -> Tensor:
    """The U(1) flux, averaged over the parallel planes and rounded, so that a close pair of monopoles is ignored."""
    planes = links[..., list(plane), :, :].movedim([1 + mu for mu in plane], (-5, -4))
    return lgkernels.topological_charge(planes).reshape(len(links), -1).double().mean(1).round()


def _polyakov_loops(links: Tensor, mu: int) -> Tensor:
    """Tr / N of the lines round an axis, `[chains, *the other extents]`."""
    line, *rest = links[..., mu, :, :].unbind(1 + mu)
    for link in rest:
        line = lgkernels.matmul(line, link)
    return lgkernels.trace(line).to(torch.complex128) / links.shape[-1]


def _local_order(links: Tensor, mu: int) -> Tensor:
    """The correlation of Polyakov loops as far apart as they are long. Domains of the centre hardly lower it."""
    loops = _polyakov_loops(links, mu)
    axis = 1 + int(np.argmax(loops.shape[1:]))
    return (loops * loops.roll(min(links.shape[1 + mu], loops.shape[axis] // 2), axis).conj()).real.flatten(1).mean(1)


def _blocked(links: Tensor, group: Group) -> Tensor:
    """Smear the links, and then join two into one along each axis that is long enough."""
    links = lgkernels.stout(links, 0.4 / links.shape[-3], group.name, steps=2)
    for mu, extent in enumerate(links.shape[1:-3]):
        if extent >= 4:
            slices = links.movedim(1 + mu, 0)
            along = slices[..., mu, :, :]
            slices = slices[:-1:2].clone()
            slices[..., mu, :, :] = lgkernels.matmul(along[:-1:2], along[1::2])
            if extent % 2:
                slices[-1, ..., mu, :, :] = lgkernels.matmul(slices[-1, ..., mu, :, :], along[-1])
            links = slices.movedim(0, 1 + mu)
    return links
