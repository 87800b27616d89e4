"""The Dirac operator in packed form. It is A - K, with the diagonal term A and the hopping term K."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of
from lgkernels.backends.compiled.fermions.passes import (
    ALL,
    CONFIGURATION,
    EVERYONE,
    HALF,
    ODD,
    SYSTEM,
    WHOLE,
    Form,
    Pass,
    SiteField,
    Systems,
    ordinary,
    uniform,
)
from lgkernels.backends.compiled.fermions.sharing import Sharing
from lgkernels.backends.constant_links import packed_forms
from lgkernels.backends.phases import Phases, with_phases
from lgkernels.formulas.fermions import krylov
from lgkernels.formulas.fermions.diagonal import clover_length, inverted, with_clover
from lgkernels.formulas.fermions.links import halved, halved_and_cut
from lgkernels.groups import GROUPS
from lgkernels.spin import spins_in

# How far the entries of links may lie from SU(N), in the mean, for a solver to rebuild their last row.
_ULP_OF_LINKS = 4


class PackedDirac:
    """Each part is packed when it is first needed in a precision, and is kept if the links are constant."""

    def __init__(
        self,
        ops: Any,
        kernels: Any,
        sharing: Sharing,
        links: Tensor,
        diagonal: Tensor,
        csw: Tensor | None,
        phases: Phases,
    ) -> None:
        self._ops, self.kernels, self.sharing = ops, kernels, sharing
        self._links, self._diagonal, self._csw, self._phases = links, diagonal, csw, phases
        self.lattice, self._dims, self._size = extents_of(links.shape), links.shape[-3], links.shape[-1]
        self._kept = packed_forms(links)

    def systems(self, dtype: torch.dtype, scalars: Tensor | None = None, is_exact: bool = True) -> Systems:
        """Unless it `is_exact`, links within rounding of SU(N) are packed without their last row."""
        links = self._once(self._packed_links if is_exact or self._size == 1 else self._cut_links, dtype)
        return Systems(self.lattice, dtype, self.sharing.configurations, self.sharing.sources, links, scalars)

    def spinors(self, dtype: torch.dtype, layout: int = WHOLE, owner: int = SYSTEM) -> SiteField:
        return self._field(Form(layout, owner, 2 * spins_in(self._dims) * self._size, dtype))

    def diagonal(self, dtype: torch.dtype) -> SiteField:
        """The part A that stays on its site: 1/2κ, with any clover term."""
        return self._once(self._packed_diagonal, dtype)

    def inverse(self, dtype: torch.dtype) -> SiteField:
        """A⁻¹ on the odd sites, which even-odd preconditioning needs."""
        return self._once(self._packed_inverse, dtype)

    def shadow(self, dtype: torch.dtype, layout: int) -> SiteField:
        """Fixed noise, for BiCGStab. With the source itself in that place, it would break down on a point source."""
        return self._once(self._noise, dtype, layout)

    def apply(self, psi: Tensor, is_adjoint: bool) -> Tensor:
        dtype = psi.dtype.to_real()
        systems, a = self.systems(dtype), self.diagonal(dtype)
        packed, out = self.spinors(dtype), self.kernels.empty(psi.shape, psi.dtype, psi)
        passes = [
            Pass(krylov.unchanged, ALL, [ordinary(psi)], [packed]),
            Pass(krylov.applied, ALL, [a, packed], [ordinary(out)], packed, is_adjoint),
        ]
        self.kernels.program(systems, passes)()
        return out

    def _once(self, make: Callable[..., SiteField], *arguments: Hashable) -> SiteField:
        key = self.kernels.__name__, self.sharing.configurations, make.__name__, *arguments
        if key not in self._kept:
            self._kept[key] = make(*arguments)
        return self._kept[key]

    def _field(self, form: Form) -> SiteField:
        copies = {SYSTEM: self.sharing.systems, CONFIGURATION: self.sharing.configurations, EVERYONE: 1}[form.owner]
        return self.kernels.site_field(self.lattice, form, copies, self._links.device)

    def _made(self, form: Form, formula: Any, sites: str, inputs: list[SiteField], constant: int | None) -> SiteField:
        field, systems = self._field(form), Systems(self.lattice, form.dtype, self.sharing.configurations)
        self._pack(self.kernels.program(systems, [Pass(formula, sites, inputs, [field], constant=constant)]))
        return field

    def _pack(self, step: Callable[[], object]) -> None:
        """Take a step that depends on the links."""
        step()

    def _strengths(self, dtype: torch.dtype) -> Tensor:
        links = self.sharing.by_configuration(self._links).to(dtype.to_complex())
        return self._ops.field_strength(links, GROUPS[f"U{self._size}"])

    def _phased(self, dtype: torch.dtype) -> SiteField:
        phased = with_phases(self.sharing.by_configuration(self._links), self._phases, dtype.to_complex())
        return ordinary(phased, CONFIGURATION, self._dims)

    def _packed_links(self, dtype: torch.dtype) -> SiteField:
        links = self._phased(dtype)
        return self._made(links.form._replace(layout=WHOLE), halved, ALL, [links], None)

    def _cut_links(self, dtype: torch.dtype) -> SiteField:
        links, count = self._phased(dtype), self.sharing.configurations
        cut = self._field(links.form._replace(layout=WHOLE, length=links.form.length // self._size * (self._size - 1)))
        scalars = links.data.new_ones((count, len(krylov.Scalars._fields)), dtype=torch.float64)
        cutting = Pass(halved_and_cut, ALL, [links], [cut], then=krylov.note_residual, constant=self._dims)
        self._pack(self.kernels.program(Systems(self.lattice, dtype, count, scalars=scalars), [cutting]))
        return (
            cut
            if self._lie_in_su_n(krylov.Scalars(*scalars.T).residual, dtype)
            else self._once(self._packed_links, dtype)
        )

    def _lie_in_su_n(self, squared_distances: Tensor, dtype: torch.dtype) -> bool:
        for_a_link = (_ULP_OF_LINKS * torch.finfo(dtype).eps) ** 2
        return bool((squared_distances <= math.prod(self.lattice) * self._dims * for_a_link).all())

    def _packed_diagonal(self, dtype: torch.dtype) -> SiteField:
        diagonal = uniform(self.sharing.by_configuration(self._diagonal).to(dtype, copy=True))
        if self._csw is None:
            return diagonal
        strengths, csw = self._strengths(dtype), uniform(self.sharing.by_configuration(self._csw).to(dtype))
        inputs = [ordinary(strengths, CONFIGURATION, strengths.shape[-3]), diagonal, csw]
        form = Form(WHOLE, CONFIGURATION, clover_length(self._dims, self._size), dtype)
        return self._made(form, with_clover, ALL, inputs, self._dims)

    def _packed_inverse(self, dtype: torch.dtype) -> SiteField:
        a = self._once(self._packed_diagonal, dtype)
        if self._csw is None:
            return uniform(1 / a.data)
        return self._made(a.form._replace(layout=HALF), inverted, ODD, [a], self._dims)

    def _noise(self, dtype: torch.dtype, layout: int) -> SiteField:
        field = self.spinors(dtype, layout, EVERYONE)
        field.data.uniform_(-1, 1, generator=torch.Generator(field.data.device).manual_seed(0))
        return field
