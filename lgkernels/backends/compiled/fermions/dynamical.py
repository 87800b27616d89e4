"""What pseudofermions ask of the Dirac operator, as programs that are made once for a batch of chains."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.fermions.moving import MovingDirac, Step
from lgkernels.backends.compiled.fermions.passes import (
    ALL,
    EVEN,
    GOING,
    ODD,
    Pass,
    SiteField,
    Systems,
    of_links,
    ordinary,
)
from lgkernels.backends.compiled.fermions.solvers import KrylovSolver
from lgkernels.backends.interface import Batch, EvenOddDirac
from lgkernels.formulas.fermions import forces, krylov
from lgkernels.formulas.fermions.diagonal import log_determinant
from lgkernels.groups import GROUPS
from lgkernels.spin import spins_in


class DynamicalDirac(EvenOddDirac):
    """Its programs read and write the two tensors `_x` and `_y`."""

    def __init__(self, ops: Any, kernels: Any, batch: Batch, kappa: float, csw: float) -> None:
        self._ops, self._kernels, self._batch, self._csw = ops, kernels, batch, csw
        self._dtype, self._dims = batch.dtype.to_real(), len(batch.lattice)
        self._dirac = MovingDirac(ops, kernels, batch, kappa, csw)
        self._has_odd_action = csw != 0 and self._dirac.even == EVEN
        self._x, self._y = (self._empty(batch.dtype, spins_in(self._dims), batch.group.size) for _ in range(2))
        self._solvers: dict[bool, KrylovSolver] = {}

    def load(self, links: Tensor) -> None:
        self._dirac.load(links)

    def times(self, field: Tensor, shift: float) -> Tensor:
        self._dirac.set_shift(shift)
        self._x.copy_(field)
        self._y.zero_()
        self._multiply()
        return self._y.clone()

    def solve(self, source: Tensor, shift: float, is_adjoint: bool, tolerance: float, is_verified: bool) -> Tensor:
        self._dirac.set_shift(shift)
        self._x.copy_(source)
        if is_adjoint not in self._solvers:
            self._solvers[is_adjoint] = KrylovSolver(self._dirac, self._x, is_adjoint)
        x = self._solvers[is_adjoint].solution(tolerance, np.arange(len(source))[:, None], is_verified)
        self.iterations += self._solvers[is_adjoint].iterations
        return x.clone()

    def odd_action(self) -> Tensor:
        scalars = self._x.new_zeros((len(self._x), len(krylov.Scalars._fields)), dtype=torch.float64)
        if self._has_odd_action:
            self._dirac.set_shift(0.0)
            scalars[:, GOING] = 1
            a = self._dirac.diagonal(self._dtype)
            summing = Pass(log_determinant, ODD, [a], [], then=krylov.note_residual, constant=self._dims)
            self._kernels.program(Systems(self._batch.lattice, self._dtype, len(scalars), scalars=scalars), [summing])()
        return -krylov.Scalars(*scalars.T).residual

    def force(self, x: Tensor, y: Tensor, with_odd_action: bool) -> Tensor:
        self._x.copy_(x)
        self._y.copy_(y)
        self._find_hopping_force()
        if not self._csw:
            return self._force.clone()
        self._find_pull()
        if with_odd_action and self._has_odd_action:
            self._add_determinant_pull()
        ops, links, group = self._ops, self._dirac.links, self._batch.group
        (grad,) = ops.field_strength_backward(self._pull.data, links, GROUPS[f"U{group.size}"])
        return self._force - 2 * self._csw * group.norm * ops.algebra_part(ops.matmul(links, grad.mH), False, group)

    def _empty(self, dtype: torch.dtype, *at_a_site: int) -> Tensor:
        return self._kernels.empty((*self._batch.shape[:-3], *at_a_site), dtype, self._dirac.links)

    def _program(self, *passes: Pass) -> Step:
        return self._kernels.program(self._dirac.systems(self._dtype), passes)

    @cached_property
    def _packed(self) -> tuple[SiteField, SiteField]:
        return self._dirac.spinors(self._dtype), self._dirac.spinors(self._dtype)

    @cached_property
    def _force(self) -> Tensor:
        return self._empty(self._dtype, self._dims, self._batch.group.dimension)

    @cached_property
    def _pull(self) -> SiteField:
        """The gradient by each plane's c_sw F."""
        planes = math.comb(self._dims, 2)
        return ordinary(self._empty(self._batch.dtype, planes, *self._batch.shape[-2:]), pieces=planes)

    @cached_property
    def _multiply(self) -> Step:
        """y ← Mx on the even sites"""
        dirac, x = self._dirac, self._packed[0]
        to_odd = [Pass(krylov.eliminated, ODD, [dirac.inverse(self._dtype)], [x], x)] if dirac.even == EVEN else []
        back = Pass(krylov.applied, dirac.even, [dirac.diagonal(self._dtype), x], [ordinary(self._y)], x)
        return self._program(Pass(krylov.unchanged, ALL, [ordinary(self._x)], [x]), *to_odd, back)

    @cached_property
    def _find_hopping_force(self) -> Step:
        (x, y), links, group = self._packed, self._dirac.systems(self._dtype).links, self._batch.group
        assert links is not None
        return self._program(
            Pass(krylov.unchanged, ALL, [ordinary(self._x)], [x]),
            Pass(krylov.unchanged, ALL, [ordinary(self._y)], [y]),
            Pass(
                forces.hopping_force,
                ALL,
                [links, x, y],
                [of_links(self._force)],
                constant=group.dimension,
                ahead=[x, y],
            ),
        )

    @cached_property
    def _find_pull(self) -> Step:
        return self._program(Pass(forces.clover_pull, ALL, self._packed, [self._pull], constant=self._dims))

    @cached_property
    def _add_determinant_pull(self) -> Step:
        inputs = [self._pull, self._dirac.inverse(self._dtype)]
        return self._program(Pass(forces.plus_determinant_pull, ODD, inputs, [self._pull], constant=self._dims))
