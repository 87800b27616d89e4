"""The Krylov solvers, as passes over packed fields. Each finds a correction to x, mostly in single precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.fermions.operator import PackedDirac
from lgkernels.backends.compiled.fermions.passes import ALL, EVEN, HALF, ODD, WHOLE, Pass, SiteField, ordinary
from lgkernels.backends.solver import PATIENCE, Solver
from lgkernels.formulas.fermions import krylov
from lgkernels.formulas.fermions.krylov import Scalars
from lgkernels.geometry.even_odd import is_bipartite
from lgkernels.tracing.records import Formula

# Beyond so many units of rounding, a correction's own residual no longer follows the true one.
_ATTAINABLE_ULP = 16


class Stage(NamedTuple):
    method: str
    dtype: torch.dtype
    is_even_odd: bool


class Correction:
    """The fields and the passes of one stage, which solves D e = r and adds e to x."""

    def __init__(
        self, dirac: PackedDirac, stage: Stage, is_adjoint: bool, x: Tensor, r: Tensor, scalars: Tensor
    ) -> None:
        self._dirac, self.stage, self._is_adjoint, dtype = dirac, stage, is_adjoint, stage.dtype
        self._sites, self._layout = (EVEN, HALF) if stage.is_even_odd else (ALL, WHOLE)
        self.systems = systems = dirac.systems(dtype, scalars, is_exact=False)
        self._a = dirac.diagonal(dtype)
        self._shadow = dirac.shadow(dtype, self._layout)
        # Until the end, the odd sites of e are scratch, and those of r keep the source.
        self._e, self._r, self._p = e, own_r, p = dirac.spinors(dtype), dirac.spinors(dtype), self._new_field()

        before = [Pass(krylov.scaled_source, ALL, [ordinary(r)], [own_r])]
        after = [Pass(krylov.corrected, ALL, [ordinary(x), e], [ordinary(x)])]
        if stage.is_even_odd:
            before.append(Pass(krylov.eliminated, ODD, [dirac.inverse(dtype), own_r], [e]))
            before.append(Pass(krylov.plus_hopped, EVEN, [own_r], [own_r], e, is_adjoint))
            after.insert(0, Pass(krylov.odd_solution, ODD, [dirac.inverse(dtype), own_r], [e], e, is_adjoint))
        before.append(Pass(krylov.begin, self._sites, [own_r, self._shadow], [e, p], then=krylov.note_beginning))
        self.passes = self._cg() if stage.method == "cg" else self._bicgstab()
        self.begin, self.end = dirac.kernels.program(systems, before), dirac.kernels.program(systems, after)
        self.iterate: Callable[..., None] = dirac.kernels.program(systems, self.passes, is_loop=True)

    def _cg(self) -> list[Pass]:
        e, r, p = self._e, self._r, self._p
        return [
            *self._times_m(r, krylov.cg_direction, [p], [p], krylov.cg_alpha, dagger=True),
            *self._times_m(p, krylov.cg_step, [e, r], [e, r], krylov.cg_beta),
        ]

    def _bicgstab(self) -> list[Pass]:
        e, r, p, v, u = self._e, self._r, self._p, self._new_field(), self._new_field()
        return [
            *self._times_m(p, krylov.bicg_image, [self._shadow], [v], krylov.bicg_alpha),
            Pass(krylov.bicg_half_step, self._sites, [r, v], [r]),
            *self._times_m(r, krylov.bicg_smoother, [self._shadow], [u], krylov.bicg_omega),
            Pass(krylov.bicg_step, self._sites, [e, r, p, v, u], [e, r, p], then=krylov.note_iteration),
        ]

    def _times_m(
        self,
        v: SiteField,
        formula: Formula,
        inputs: list[SiteField],
        outputs: list[SiteField],
        then: Formula,
        dagger: bool = False,
    ) -> list[Pass]:
        """The passes for a formula that takes A, v, the `inputs`, and what Mv or M†v has beside A·v."""
        is_adjoint = self._is_adjoint != dagger
        last = Pass(formula, self._sites, [self._a, v, *inputs], outputs, v, is_adjoint, then)
        if not self.stage.is_even_odd:
            return [last]
        first = Pass(krylov.eliminated, ODD, [self._dirac.inverse(self.stage.dtype)], [self._e], v, is_adjoint)
        return [first, last._replace(hopping=self._e)]

    def _new_field(self) -> SiteField:
        return self._dirac.spinors(self.stage.dtype, self._layout)


class KrylovSolver(Solver):
    def __init__(self, dirac: PackedDirac, source: Tensor, is_adjoint: bool) -> None:
        super().__init__(source)
        self._dirac, self._is_adjoint = dirac, is_adjoint
        self._correction: Correction | None = None
        self._scalars = source.new_zeros((len(source), len(Scalars._fields)), dtype=torch.float64)
        dtype, even_odd = source.dtype.to_real(), is_bipartite(dirac.lattice)
        # BiCGStab needs the fewest hops, but fails if the spectrum surrounds zero. The last stage needs no A⁻¹.
        stages = [("bicgstab", torch.float32, even_odd), ("cg", torch.float32, even_odd), ("cg", dtype, even_odd)]
        self._stages = [Stage(*each) for each in dict.fromkeys([*stages, ("cg", dtype, False)])]
        self.stages = len(self._stages)

        systems, a = dirac.systems(dtype, self._scalars), dirac.diagonal(dtype)
        x, self._r = dirac.spinors(dtype), dirac.kernels.empty(source.shape, source.dtype, source)
        inputs, outputs = [a, x, ordinary(source)], [ordinary(self._r)]
        passes = [
            Pass(krylov.unchanged, ALL, [ordinary(self.x)], [x]),
            Pass(krylov.true_residual, ALL, inputs, outputs, x, is_adjoint, krylov.note_residual),
        ]
        self.find_residuals = dirac.kernels.program(systems, passes)
        first = Pass(krylov.first_residual, ALL, inputs[-1:], outputs, then=krylov.note_residual)
        self._find_first_residuals = dirac.kernels.program(systems, [first])

    def residuals(self, is_first: bool = False) -> np.ndarray:
        self.set_scalars(going=1, scale=self.scale)
        (self._find_first_residuals if is_first else self.find_residuals)()
        return np.sqrt(self.scalars().residual)

    def improve(self, stage: int, norms: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        correction, is_due = self.correction(self._stages[stage]), norms > goals
        scale = np.ldexp(1.0, -np.frexp(norms)[1])
        goals = scale * np.maximum(goals, _ATTAINABLE_ULP * torch.finfo(correction.stage.dtype).eps * norms)
        self.set_scalars(going=is_due, scale=scale, goal=goals**2, patience=PATIENCE[correction.stage.method])
        correction.begin()
        while (scalars := self.scalars()).going.any():
            correction.iterate()
        left = np.sqrt(scalars.residual)
        self.iterations += int(scalars.iterations.sum())
        # A method that has failed may have made matters worse.
        self.set_scalars(going=is_due & (left < scale * norms), scale=1 / scale)
        correction.end()
        return left <= goals, left / scale

    def correction(self, stage: Stage) -> Correction:
        if self._correction is None or self._correction.stage != stage:
            # The fields of two stages need not be there at once.
            self._correction = None
            self._correction = Correction(self._dirac, stage, self._is_adjoint, self.x, self._r, self._scalars)
        return self._correction

    def scalars(self) -> Scalars:
        """Each as an array over the systems. This waits for the device."""
        return Scalars(*self._scalars.numpy(force=True).T.copy())

    def set_scalars(self, **numbers: np.ndarray | float) -> None:
        """Set these, and the others to zero."""
        table = np.zeros(self._scalars.shape)
        for name, values in numbers.items():
            table[:, Scalars._fields.index(name)] = values
        self._scalars.copy_(torch.from_numpy(table))
