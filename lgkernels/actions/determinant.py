"""The quarks' exact determinant, slice by slice. It has no noise, and so can judge a large change of the links.

A hop along the longest axis carries half of the spins forwards, and the other half backwards. So a stretch of slices
is a scattering matrix from the halves that enter it to those that leave, and stretches join as scatterers do.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lgkernels.actions.fermions import TwoFlavours
from lgkernels.backends.phases import antiperiodic, with_phases
from lgkernels.geometry.paths import planes
from lgkernels.groups import Group
from lgkernels.ops.clover import field_strength
from lgkernels.spin import GAMMAS, clover_spin, projector, spins_in

# Beyond two dimensions, a determinant with larger slices costs more than several trajectories.
_LARGEST_CHEAP_SLICE = 128
# The slices of so many chains at once stay in a processor's cache.
_ENTRIES_ON_A_CPU, _ENTRIES_ON_A_GPU = 2**16, 2**24


def has_cheap_determinant(group: Group, lattice: tuple[int, ...]) -> bool:
    return len(lattice) == 2 or _slice_size(group.size, lattice) <= _LARGEST_CHEAP_SLICE


def exact_action(quarks: TwoFlavours, links: Tensor) -> Tensor:
    """-log det D†D of each of the `links` `[n, *lattice, D, N, N]`, in float64."""
    entries = _ENTRIES_ON_A_CPU if links.is_cpu else _ENTRIES_ON_A_GPU
    at_once = max(1, entries // _slice_size(links.shape[-1], tuple(links.shape[1:-3])) ** 2)
    return -2 * torch.cat([_log_determinant(quarks, part.to(torch.complex128)) for part in links.split(at_once)])


def _slice_size(colours: int, lattice: tuple[int, ...]) -> int:
    return math.prod(lattice) // max(lattice) * spins_in(len(lattice)) * colours


def _log_determinant(quarks: TwoFlavours, links: Tensor) -> Tensor:
    total, stretch = links.real.new_zeros(len(links)), None
    for block, ahead in _slices(quarks, links):
        log_determinant, response = _divided(block, ahead)
        total += log_determinant
        if stretch is not None:
            log_determinant, response = _joined(stretch, response)
            total += log_determinant
        stretch = response
    assert stretch is not None
    return total + torch.linalg.slogdet(_unit_minus(stretch)).logabsdet


def _joined(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """log |det| of the echoes between two stretches, and their joint matrix. First comes the half that goes down."""
    half = lower.shape[-1] // 2
    reflected = upper[:, :half, half:] @ lower[:, half:]
    entering = torch.cat((upper[:, :half, :half], reflected[..., half:]), -1)
    log_determinant, down = _divided(_unit_minus(reflected[..., :half]), entering)
    joint = lower[..., :half] @ down
    joint[..., half:] += lower[..., half:]
    joint[:, half:] = upper[:, half:, half:] @ joint[:, half:]
    joint[:, half:, :half] += upper[:, half:, :half]
    return log_determinant, joint


def _divided(matrix: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """log |det matrix|, and matrix⁻¹ · other."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return factors.diagonal(dim1=1, dim2=2).abs().log().sum(1), torch.linalg.lu_solve(factors, pivots, other)


def _unit_minus(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device) - matrix


def _slices(quarks: TwoFlavours, links: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each slice, D within it, and the links by which the two halves enter. Both are `[n, size, size]`."""
    lattice, colours = links.shape[1:-3], links.shape[-1]
    dims, axis = len(lattice), int(np.argmax(lattice))
    basis, unit = np.linalg.eigh(GAMMAS[dims][axis])[1], np.eye(spins_in(dims))
    numbers = np.arange(math.prod(lattice) // lattice[axis]).reshape(np.delete(lattice, axis))
    sites = numbers.ravel()

    def matrix(terms: list[tuple[np.ndarray, Tensor, np.ndarray, np.ndarray]]) -> Tensor:
        """From terms of a spin matrix, colour matrices `[n, sites, N, N]`, and the sites of their rows and columns."""
        whole = links.new_zeros(len(links), *[len(unit), len(sites), colours] * 2)
        for spin, colour, rows, columns in terms:
            spin_part = torch.from_numpy(basis.conj().T @ spin @ basis).to(links)[:, None, :, None]
            whole[:, :, rows, :, :, columns] += spin_part * colour.transpose(0, 1)[:, :, None, :, None]
        return whole.flatten(4).flatten(1, 3)

    def by_slice(field: Tensor) -> Tensor:
        return field.movedim(1 + axis, 0).flatten(2, dims)

    phased = by_slice(with_phases(links, antiperiodic(dims)))
    strengths = by_slice(field_strength(links, f"U{colours}")) if quarks.csw else None
    ones = torch.eye(colours, device=links.device).expand_as(phased[0, :, :, 0])
    for t, here in enumerate(phased):
        within = [(unit / (2 * quarks.kappa), ones, sites, sites)]
        for k, mu in enumerate(np.delete(range(dims), axis)):
            ends = np.roll(numbers, -1, k).ravel()
            within.append((-projector(dims, 2 * mu + 1, False) / 2, here[:, :, mu], sites, ends))
            within.append((-projector(dims, 2 * mu, False) / 2, here[:, :, mu].mH, ends, sites))
        for k, plane in enumerate(planes(dims) if strengths is not None else ()):
            within.append((quarks.csw * clover_spin(dims, *plane), strengths[t, :, :, k], sites, sites))
        entering = [
            (projector(dims, 2 * axis + 1, False) / 2, here[:, :, axis], sites, sites),
            (projector(dims, 2 * axis, False) / 2, phased[t - 1, :, :, axis].mH, sites, sites),
        ]
        yield matrix(within), matrix(entering)
