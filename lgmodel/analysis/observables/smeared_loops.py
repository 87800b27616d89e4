"""Wilson loops W(r, t) with smeared spatial sides, from which the static potential follows. Time is the last axis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, product, starmap

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group
from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.potential import Potential, SmearedLoop
from lgmodel.support import checks

_LONGEST_BY_DEFAULT = 8
_MOST_STEPS = 10**4
# The automatic smearing tries these numbers of steps, on the first configurations up to so many sites.
_STEPS_TRIED = [0, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024]
SITES_TRIED = 2**16


@dataclass(frozen=True)
class StaticLoops:
    """The loops of one measurement of the potential. Calling it measures them on a batch of links."""

    group: Group
    r_max: int
    t_max: int
    time: int | None
    smearing: tuple[float, int] | None

    def observables(self) -> dict[str, Observable]:
        """The potential at each distance and then all the loops, by their names."""
        distances, times = range(1, self.r_max + 1), range(1, self.t_max + 1)
        potentials: dict[str, Observable] = {f"V({r})": Potential(r, self.time) for r in distances}
        return potentials | {loop.name: loop for loop in starmap(SmearedLoop, product(distances, times))}

    def __call__(self, links: Tensor) -> Iterator[tuple[str, Tensor]]:
        dims = links.shape[-3]
        spatial = _smeared(links, self.group, self.smearing)
        columns = list(_lines(links[..., -1, :, :], dims, self.t_max))
        totals = torch.zeros(self.r_max, self.t_max, len(links), dtype=torch.float64, device=links.device)
        for axis in range(1, dims):
            for r, row in enumerate(_lines(spatial[..., axis - 1, :, :], axis, self.r_max), 1):
                for t, column in enumerate(columns, 1):
                    # The two ways to the far corner make a loop of any size cost two products.
                    first = lgkernels.matmul(row, column.roll(-r, axis))
                    second = lgkernels.matmul(column, row.roll(-t, dims))
                    products = torch.view_as_real(first).mul_(torch.view_as_real(second))
                    totals[r - 1, t - 1] += products.flatten(1).sum(1, dtype=torch.float64)
        for r, means in enumerate(totals / spatial[0, ..., 0].numel(), 1):
            yield from ((SmearedLoop(r, t).name, mean) for t, mean in enumerate(means, 1))

    def with_best_smearing(self, links: Tensor, rho: float) -> "StaticLoops":
        """Choose the smearing with the largest W(r_max, 1) on these links.

        Its lines lie nearest to the ground state.
        """
        probe = replace(self, t_max=1, smearing=None)
        links = links.clone()
        overlaps = []
        for done, steps in zip([0, *_STEPS_TRIED], _STEPS_TRIED, strict=False):
            links[..., :-1, :, :] = _smeared(links, self.group, (rho, steps - done) if steps else None)
            overlaps.append(dict(probe(links))[SmearedLoop(self.r_max, 1).name].mean().item())
            # Beyond its best the overlap falls. On a small or weakly coupled lattice it only stops rising.
            if len(overlaps) > 3 and overlaps[-1] < (1 + 1e-3) * overlaps[-3]:
                break
        best = _STEPS_TRIED[overlaps.index(max(overlaps))]
        return replace(self, smearing=(rho, best) if best else None)


def _smeared(links: Tensor, group: Group, smearing: tuple[float, int] | None) -> Tensor:
    """Smear the spatial links within each time slice, which leaves the transfer matrix and the potential alone."""
    spatial, dims = links[..., :-1, :, :], links.shape[-3]
    if not smearing:
        return spatial
    rho, steps = smearing
    return lgkernels.stout(spatial.movedim(dims, 1), rho, group.name, steps=steps).movedim(1, dims)


def static_loops(
    group: Group,
    lattice: tuple[int, ...],
    r_max: int | None,
    t_max: int | None,
    time: int | None,
    rho: float,
    steps: int | None,
) -> StaticLoops:
    """Check the arguments of `measure_potential` against the lattice, and fill in their defaults."""
    if lattice[-1] < 3:
        raise ValueError(
            f"the lattice {checks.lattice_name(lattice)} is too short in time, its last axis, for a potential"
        )
    time = None if time is None else checks.integer("time", time)
    r_max = _side("r_max", r_max, 1, min(lattice[:-1]), lattice)
    t_max = _side("t_max", t_max, (time or 1) + 1, lattice[-1], lattice)
    rho = checks.number("rho", rho)
    steps = checks.integer("steps", 0 if steps is None else steps, 0, _MOST_STEPS)
    # In two dimensions a time slice has no staples.
    smearing = (rho, steps) if rho and steps and len(lattice) > 2 else None
    return StaticLoops(group, r_max, t_max, time, smearing)


def _side(name: str, given: int | None, shortest: int, extent: int, lattice: tuple[int, ...]) -> int:
    side = max(shortest, min(extent // 2, _LONGEST_BY_DEFAULT)) if given is None else checks.integer(name, given)
    if side < shortest:
        raise ValueError(f"{name} is {side}, but the potential at the time {shortest - 1} needs {shortest}")
    if side >= extent:
        raise ValueError(
            f"{name} is {side}, but a loop must be shorter than the lattice {checks.lattice_name(lattice)}"
        )
    return side


def _lines(links: Tensor, axis: int, longest: int) -> Iterator[Tensor]:
    """The straight Wilson lines of each length up to `longest`, from the links along one axis."""
    return accumulate((links.roll(-k, axis) for k in range(longest)), lgkernels.matmul)
