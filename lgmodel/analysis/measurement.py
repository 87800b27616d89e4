"""From configurations to estimates."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

import lgkernels
from lgmodel.analysis.exact import exact, loop_sizes, smallest_probability
from lgmodel.analysis.statistics import Estimate, mean_estimate, susceptibility_estimate


def wilson_loop(links: Tensor, size: int) -> Tensor:
    """Re Tr / 2 of the square loop, averaged over the sites of each configuration."""
    loops = lgkernels.wilson_line(links, [(0, size), (1, size), (0, -size), (1, -size)])
    return loops.diagonal(dim1=-2, dim2=-1).real.flatten(1).cpu().mean(1, dtype=torch.float64)


def measure(batches: Iterable[Tensor], group: str, beta: float, lattice: tuple[int, ...]) -> dict[str, Estimate]:
    known, sizes, volume = (exact(group=group, beta=beta, lattice=lattice), loop_sizes(lattice), math.prod(lattice))
    loops: dict[str, list[Tensor]] = {name: [] for name in sizes}
    charges = []
    for links in batches:
        for name, size in sizes.items():
            loops[name].append(wilson_loop(links, size))
        if group == "U2":
            charges.append(lgkernels.topological_charge(links).cpu())
    estimates = {name: mean_estimate(torch.cat(parts).numpy(), known[name]) for name, parts in loops.items()}
    if charges:
        floor = smallest_probability(volume)
        estimates["chi_top"] = susceptibility_estimate(torch.cat(charges).numpy(), volume, known["P(Q)"], floor)
    return estimates
