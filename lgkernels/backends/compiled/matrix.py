"""Ops on each matrix or algebra element by itself."""

from torch import Tensor

from lgkernels.backends.compiled.arguments import as_stored, strided
from lgkernels.backends.compiled.base import Grads, Ops, Wanted
from lgkernels.formulas.gauge import lines
from lgkernels.formulas.group import maps
from lgkernels.formulas.updates import dynamics
from lgkernels.groups import BY_DIMENSION, Group


class MatrixOps(Ops):
    def expm(self, m: Tensor) -> Tensor:
        return self._map(maps.expm, [m], self._like(m))

    def expm_backward(self, grad: Tensor, m: Tensor) -> Grads:
        return self._grads(maps.expm_backward, grad, [m])

    def logm(self, m: Tensor) -> Tensor:
        return self._map(maps.logm, [m], self._like(m))

    def logm_backward(self, grad: Tensor, m: Tensor) -> Grads:
        return self._grads(maps.logm_backward, grad, [m])

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        (a, first), (b, second), out = as_stored(a), as_stored(b), self._like(a)
        if a.is_contiguous() and b.is_contiguous():
            return self._map(lines.matmul_of_views, [a, b], out, first + second)
        self._kernels.strided_pairs(lines.matmul_of_views, strided(a), strided(b), out, first + second)
        return out

    def matmul_backward(self, grad: Tensor, a: Tensor, b: Tensor, wanted: Wanted = (True, True)) -> Grads:
        if all(wanted) and all(m.is_contiguous() and not m.is_conj() for m in (grad, a, b)):
            return self._grads(lines.matmul_backward, grad, [a, b])
        return self.matmul(grad, b.mH) if wanted[0] else a, self.matmul(a.mH, grad) if wanted[1] else b

    def trace(self, m: Tensor) -> Tensor:
        out = self._kernels.empty(m.shape[:-2], m.dtype, m)
        self._map(lines.trace, [m], out[..., None, None])
        return out

    def trace_backward(self, grad: Tensor, m: Tensor) -> Grads:
        return self._grads(lines.trace_backward, grad[..., None, None], [m])

    def group_exp(self, x: Tensor) -> Tensor:
        return self._map(maps.group_exp, [x], self._matrices_for(x))

    def group_exp_backward(self, grad: Tensor, x: Tensor) -> Grads:
        return self._grads(maps.group_exp_backward, grad, [x])

    def group_log(self, u: Tensor, group: Group) -> Tensor:
        return self._map(maps.group_log, [u], self._reals(u, *u.shape[:-2], group.dimension), group)

    def group_log_backward(self, grad: Tensor, u: Tensor, group: Group) -> Grads:
        return self._grads(maps.group_log_backward, grad, [u], group)

    def project(self, m: Tensor, group: Group) -> Tensor:
        return self._map(maps.project, [m], self._like(m), group)

    def project_backward(self, grad: Tensor, m: Tensor, group: Group) -> Grads:
        return self._grads(maps.project_backward, grad, [m], group)

    def algebra_matrix(self, x: Tensor, is_hermitian: bool) -> Tensor:
        return self._map(maps.algebra_matrix, [x], self._matrices_for(x), is_hermitian)

    def algebra_matrix_backward(self, grad: Tensor, x: Tensor, is_hermitian: bool) -> Grads:
        return self._grads(maps.algebra_matrix_backward, grad, [x], is_hermitian)

    def algebra_part(self, m: Tensor, is_hermitian: bool, group: Group) -> Tensor:
        return self._map(maps.algebra_part, [m], self._reals(m, *m.shape[:-2], group.dimension), is_hermitian, group)

    def algebra_part_backward(self, grad: Tensor, m: Tensor, is_hermitian: bool, group: Group) -> Grads:
        return self._grads(maps.algebra_part_backward, grad, [m], is_hermitian, group)

    def langevin_step(self, links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
        return self._map(dynamics.langevin_step, [links, drift, noise], self._like(links), step_size)

    def langevin_step_backward(
        self, grad: Tensor, links: Tensor, drift: Tensor, noise: Tensor, step_size: float
    ) -> Grads:
        return self._grads(dynamics.langevin_step_backward, grad, [links, drift, noise], step_size)

    def _matrices_for(self, x: Tensor) -> Tensor:
        size = BY_DIMENSION[x.shape[-1]].size
        return self._kernels.empty((*x.shape[:-1], size, size), x.dtype.to_complex(), x)
