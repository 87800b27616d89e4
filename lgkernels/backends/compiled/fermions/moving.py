"""A packed Dirac operator whose links change, while its fields stay where its solvers' programs find them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.compiled.fermions.operator import PackedDirac
from lgkernels.backends.compiled.fermions.passes import (
    ALL,
    CONFIGURATION,
    EVEN,
    ODD,
    WHOLE,
    Pass,
    SiteField,
    Systems,
    ordinary,
    uniform,
)
from lgkernels.backends.compiled.fermions.sharing import Sharing
from lgkernels.backends.interface import Batch
from lgkernels.backends.phases import antiperiodic, times_phases
from lgkernels.formulas.fermions.diagonal import shifted_diagonal
from lgkernels.geometry.even_odd import is_bipartite
from lgkernels.groups import GROUPS

Step = Callable[[], object]


class MovingDirac(PackedDirac):
    """It notes each step by which it packs a part, and takes them all again for new links.

    No step refers to the operator itself, since a cycle would keep its memory until Python's next collection.
    """

    def __init__(self, ops: Any, kernels: Any, batch: Batch, kappa: float, csw: float) -> None:
        self.links = kernels.empty(batch.shape, batch.dtype, torch.empty(0, device=batch.device))
        diagonal, clover, self._shift = (
            self.links.new_full((batch.size,), number, dtype=torch.float64) for number in (0.5 / kappa, csw, 0)
        )
        phases, sharing = antiperiodic(len(batch.lattice)), Sharing(1, [self.links], [])
        super().__init__(ops, kernels, sharing, self.links, diagonal, clover if csw else None, phases)
        self.even = EVEN if is_bipartite(self.lattice) else ALL
        self._is_special = batch.group.is_special
        self._packing: list[Step] = []
        self._shifting: list[Step] = []
        self._packed_shift: float | None = None

    def load(self, links: Tensor) -> None:
        self.links.copy_(links)
        for step in self._packing:
            step()
        self._packed_shift = None

    def set_shift(self, shift: float) -> None:
        """Add this to A on the even sites, and so to the Schur complement."""
        if shift != self._packed_shift:
            self._shift.fill_(shift)
            for step in self._shifting:
                step()
            self._packed_shift = shift

    def systems(self, dtype: torch.dtype, scalars: Tensor | None = None, is_exact: bool = True) -> Systems:
        """The links lie in the group, so those of SU(N) never need their last row."""
        return super().systems(dtype, scalars, is_exact=not self._is_special)

    def diagonal(self, dtype: torch.dtype) -> SiteField:
        return self._once(self._shifted_diagonal, dtype)

    def _shifted_diagonal(self, dtype: torch.dtype) -> SiteField:
        a, wanted = self._once(self._packed_diagonal, dtype), self._shift
        field, shift = self._field(a.form._replace(layout=WHOLE)), wanted.to(dtype, copy=True)
        shifts = {self.even: shift} | ({ODD: torch.zeros_like(shift)} if self.even == EVEN else {})
        passes = [Pass(shifted_diagonal, at, [a, uniform(x)], [field], constant=self._dims) for at, x in shifts.items()]
        run = self.kernels.program(Systems(self.lattice, dtype, len(shift)), passes)
        self._shifting += [lambda: shift.copy_(wanted), run]
        run()
        return field

    def _pack(self, step: Step) -> None:
        self._packing.append(step)
        step()

    def _phased(self, dtype: torch.dtype) -> SiteField:
        links, phases = self.links, self._phases
        phased = self.kernels.empty(links.shape, dtype.to_complex(), links)
        self._pack(lambda: times_phases(phased.copy_(links), phases))
        return ordinary(phased, CONFIGURATION, self._dims)

    def _strengths(self, dtype: torch.dtype) -> Tensor:
        strengths, ops, links, group = super()._strengths(dtype), self._ops, self.links, GROUPS[f"U{self._size}"]
        self._packing.append(lambda: strengths.copy_(ops.field_strength(links.to(strengths.dtype), group)))
        return strengths

    def _lie_in_su_n(self, squared_distances: Tensor, dtype: torch.dtype) -> bool:
        return True
