"""Two flavours as pseudofermions, with even-odd preconditioning and Hasenbusch's splitting.

det D = det A_odd · det M, for the Schur complement M. With the shifts 0 < ρ₁ < … < ρₙ and Mₖ = M + ρₖ, the action is

    -log |det A_odd|² + Σₖ |Mₖ₊₁ Mₖ⁻¹ φₖ|² + |Mₙ⁻¹ φₙ|².

Each ratio has a small force and a costly solve, and the last factor a large force and a cheap one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.actions.fermions import TwoFlavours
from lgkernels.backends.interface import BackendChains, Batch, EvenOddDirac
from lgkernels.geometry.even_odd import even_sites
from lgkernels.spin import spins_in

# The action is in double precision for any chains. An error of the force costs only acceptance and reversibility.
ACTION_TOLERANCE = 1e-10
_FORCE_TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-10}
# A force beyond this, as next to a zero mode, dooms its trajectory. Cut off, it cannot make the links overflow as well.
_LARGEST_FORCE = 1e3


class _Factor(NamedTuple):
    shift: float
    gap: float | None  # up to the next shift. The last factor has none.
    field: Tensor  # φ


class Pseudofermions:
    """The fields of one term in a batch of chains. Terms with other `numbers` draw other noise."""

    def __init__(self, quarks: TwoFlavours, batch: Batch, backend: Any, number: int) -> None:
        self.quarks, self._batch, self._number = quarks, batch, number
        self._diracs: dict[torch.dtype, EvenOddDirac] = {
            dtype: backend.even_odd_dirac(replace(batch, dtype=dtype), quarks.kappa, quarks.csw)
            for dtype in {batch.dtype, torch.complex128}
        }
        self._loaded: dict[torch.dtype, Tensor] = {}
        self._is_even = torch.from_numpy(even_sites(batch.lattice)[..., None, None]).to(batch.device)
        self._factors: list[_Factor] = []

    @property
    def is_drawn(self) -> bool:
        return bool(self._factors)

    @property
    def iterations(self) -> int:
        """Those of all solves so far, summed over the chains."""
        return sum(dirac.iterations for dirac in self._diracs.values())

    def refresh(self, links: Tensor, chains: BackendChains, shifts: Sequence[float]) -> Tensor:
        """Draw the fields from the chains' noise, and return their action."""
        dirac = self._dirac(links, torch.complex128)
        factors, value = [], dirac.odd_action()
        for k, (shift, following) in enumerate(zip_longest((0.0, *shifts), shifts)):
            value += squares(noise := self._even(gaussian_field(chains, philox.pseudofermion(self._number, k))))
            if following is None:
                factors.append(_Factor(shift, None, dirac.times(noise, shift)))
            else:
                solved = self._even(dirac.solve(noise, following, False, ACTION_TOLERANCE, True))
                factors.append(_Factor(shift, following - shift, noise - _scaled(following - shift, solved)))
        self._factors = factors
        return value

    def value(self, links: Tensor) -> Tensor:
        dirac = self._dirac(links, torch.complex128)
        value = dirac.odd_action()
        for factor in self._factors:
            value += squares(
                self._noise_of(factor, dirac.solve(factor.field, factor.shift, False, ACTION_TOLERANCE, True))
            )
        return value

    def forces(self) -> list[Callable[[Tensor], Tensor]]:
        """The force of each factor as a function of the links, from the lightest to the heaviest."""
        return [partial(self._force, each._replace(field=each.field.to(self._batch.dtype))) for each in self._factors]

    def _force(self, factor: _Factor, links: Tensor) -> Tensor:
        """Each solve starts from zero, so that the force depends on the links alone, and a trajectory reverses."""
        dirac, tolerance = self._dirac(links, links.dtype), _FORCE_TOLERANCE[links.dtype]
        x = dirac.solve(factor.field, factor.shift, False, tolerance, False)
        y = dirac.solve(_scaled(factor.gap or 1.0, self._noise_of(factor, x)), factor.shift, True, tolerance, False)
        return dirac.force(x, y, with_odd_action=factor.gap is None).clamp_(-_LARGEST_FORCE, _LARGEST_FORCE)

    def _noise_of(self, factor: _Factor, solved: Tensor) -> Tensor:
        """The field whose square is the factor's action, from Mₖ⁻¹φₖ."""
        return self._even(solved) if factor.gap is None else factor.field + _scaled(factor.gap, self._even(solved))

    def _even(self, field: Tensor) -> Tensor:
        return field.where(self._is_even, 0)

    def _dirac(self, links: Tensor, dtype: torch.dtype) -> EvenOddDirac:
        if self._loaded.get(dtype) is not links:
            self._diracs[dtype].load(links.to(dtype))
            self._loaded[dtype] = links
        return self._diracs[dtype]


def pseudofermion_memory(quarks: TwoFlavours, batch: Batch) -> int:
    """Roughly the bytes that a trajectory takes for one term: its solvers in both precisions, and copies of links."""
    dims, size = len(batch.lattice), batch.group.size
    clover = 4 * size**2 * (math.comb(dims, 2) + spins_in(dims) ** 2) if quarks.csw else 0
    entries = 64 * spins_in(dims) * size + 20 * dims * size**2 + clover
    return batch.size * math.prod(batch.lattice) * entries * batch.dtype.itemsize


def gaussian_field(chains: BackendChains, purpose: int) -> Tensor:
    """A fermion field in double precision with the weight exp(-|η|²), from the chains' noise."""
    batch = chains.batch
    shape = *batch.shape[:-3], spins_in(len(batch.lattice)), batch.group.size
    normals = chains.noise(chains.step, purpose, math.prod(shape[1:]) // 2, normal=True)
    return torch.view_as_complex(math.sqrt(0.5) * normals.double().view(*shape, 2))


def _scaled(factor: float, field: Tensor) -> Tensor:
    """torch's complex product would round by the place in the batch."""
    return torch.view_as_complex(factor * torch.view_as_real(field))


def squares(field: Tensor) -> Tensor:
    return torch.view_as_real(field).square().flatten(1).sum(1)
