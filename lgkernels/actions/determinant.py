"""The quarks' exact determinant, slice by slice. It has no noise, and so can judge a large change of the links.

A hop along the longest axis carries half of the spins down, and the other half up. In the gauge where those hops have
no links, a slice's two halves a and b obey

    W a + C b = the a above,    C' a + W' b = the b below.

The slices so far are kept as a scattering matrix, from the halves that enter them to those that leave. Unlike a product
of transfer matrices, that loses no digits on a long lattice.
"""

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from lgkernels.actions.fermions import TwoFlavours
from lgkernels.backends.phases import antiperiodic, with_phases
from lgkernels.geometry.paths import planes
from lgkernels.groups import Group
from lgkernels.layouts import gauge_transform
from lgkernels.ops.clover import field_strength
from lgkernels.ops.matrix import matmul, project
from lgkernels.spin import GAMMAS, clover_spin, projector, spins_in

# Beyond two dimensions, a determinant with larger slices costs more than several trajectories.
_LARGEST_CHEAP_SLICE = 128
# The slices of so many chains at once stay in a processor's cache, or fill a GPU.
_ENTRIES_ON_A_CPU, _ENTRIES_ON_A_GPU = 2**16, 2**24

# A spin matrix, colour matrices `[n, sites, N, N]`, and the sites of their rows and of their columns.
_Term = tuple[np.ndarray, Tensor, np.ndarray, np.ndarray]


def has_cheap_determinant(group: Group, lattice: tuple[int, ...]) -> bool:
    return len(lattice) == 2 or _slice_size(group.size, lattice) <= _LARGEST_CHEAP_SLICE


def exact_action(quarks: TwoFlavours, links: Tensor) -> Tensor:
    """-log det D†D of each of the `links` `[n, *lattice, D, N, N]`, in float64."""
    entries = _ENTRIES_ON_A_CPU if links.is_cpu else _ENTRIES_ON_A_GPU
    at_once = max(1, entries // _slice_size(links.shape[-1], tuple(links.shape[1:-3])) ** 2)
    return -2 * torch.cat([_log_determinant(_Slices(quarks, part)) for part in links.split(at_once)])


def _slice_size(colours: int, lattice: tuple[int, ...]) -> int:
    return math.prod(lattice) // max(lattice) * spins_in(len(lattice)) * colours


class _Slices:
    """D's parts as matrices `[n, size, size]`, in which the half that goes down comes first."""

    def __init__(self, quarks: TwoFlavours, links: Tensor) -> None:
        lattice, unitary = links.shape[1:-3], f"U{links.shape[-1]}"
        self._quarks, self._dims, self._axis = quarks, len(lattice), int(np.argmax(lattice))
        self._basis = np.linalg.eigh(GAMMAS[self._dims][self._axis])[1]
        self._numbers = np.arange(math.prod(lattice) // max(lattice)).reshape(np.delete(lattice, self._axis))
        self._sites = self._numbers.ravel()

        links = project(links.to(torch.complex128), unitary)
        along = links[..., self._axis, :, :].unbind(1 + self._axis)
        lines = torch.stack(list(accumulate(along[1:], matmul, initial=along[0])), 1 + self._axis)
        links = gauge_transform(links, matmul(lines, torch.stack(along, 1 + self._axis).mH))
        self._links = self._by_slice(with_phases(links, antiperiodic(self._dims)))
        self._strengths = self._by_slice(field_strength(links, unitary)) if quarks.csw else None

    def __iter__(self) -> Iterator[Tensor]:
        """D within each slice."""
        dims, sites = self._dims, self._sites
        for t, links in enumerate(self._links):
            terms: list[_Term] = []
            for k, mu in enumerate(np.delete(range(dims), self._axis)):
                ends = np.roll(self._numbers, -1, k).ravel()
                terms.append((-projector(dims, 2 * mu + 1, False) / 2, links[:, :, mu], sites, ends))
                terms.append((-projector(dims, 2 * mu, False) / 2, links[:, :, mu].mH, ends, sites))
            if self._strengths is not None:
                for plane, strength in zip(planes(dims), self._strengths[t].unbind(2), strict=True):
                    terms.append((self._quarks.csw * clover_spin(dims, *plane), strength, sites, sites))
            (matrix := self._matrix(terms)).diagonal(dim1=1, dim2=2).add_(0.5 / self._quarks.kappa)
            yield matrix

    def boundary(self) -> Tensor:
        """The hops between the last slice and the first, which have all that is left of the axis's links."""
        links, sites = self._links[-1, :, :, self._axis], self._sites
        down, up = (projector(self._dims, 2 * self._axis + is_forwards, False) / 2 for is_forwards in (1, 0))
        return self._matrix([(down, links, sites, sites), (up, links.mH, sites, sites)])

    def _matrix(self, terms: list[_Term]) -> Tensor:
        links = self._links[0]
        whole = links.new_zeros(len(links), *[len(self._basis), len(self._sites), links.shape[-1]] * 2)
        for spin, colour, rows, columns in terms:
            in_halves = torch.from_numpy(self._basis.conj().T @ spin @ self._basis).to(links)
            whole[:, :, rows, :, :, columns] += (
                in_halves[:, None, :, None] * colour.transpose(0, 1)[:, :, None, :, None]
            )
        return whole.flatten(4).flatten(1, 3)

    def _by_slice(self, field: Tensor) -> Tensor:
        return field.movedim(1 + self._axis, 0).flatten(2, self._dims)


def _log_determinant(slices: _Slices) -> Tensor:
    """`down` and `up` are what leaves the first slice and the latest, from what enters at the top and at the bottom."""
    boundary = slices.boundary()
    unit = torch.eye(boundary.shape[-1], dtype=boundary.dtype, device=boundary.device).expand_as(boundary)
    (down, up), total = unit.chunk(2, 1), boundary.real.new_zeros(len(boundary))
    for within in slices:
        (w, c), (c_prime, w_prime) = (rows.chunk(2, 2) for rows in within.chunk(2, 1))
        (reflected, passed_up), (passed_down, turned_back) = up.chunk(2, 2), down.chunk(2, 2)
        of_w, w_inverse = _inverted(w)
        k = (reflected - c_prime) @ w_inverse
        of_rest, rest_inverse = _inverted(torch.baddbmm(w_prime, k, c))
        up = rest_inverse @ torch.cat((k, passed_up), 2)
        passed_down = passed_down @ w_inverse
        down = torch.baddbmm(torch.cat((passed_down, turned_back), 2), passed_down @ c, up, alpha=-1)
        total += of_w + of_rest
    return total + torch.linalg.slogdet(unit - boundary @ torch.cat((down, up), 1)).logabsdet


def _inverted(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """log |det| and the inverse."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    unit = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    return factors.diagonal(dim1=1, dim2=2).abs().log().sum(1), torch.linalg.lu_solve(factors, pivots, unit)
