"""Second derivatives of the maps of one matrix: see `second`.

Below N = 3 each is a formula. The formulas for 3×3 matrices iterate, so there they follow from that of exp,
and from first derivatives.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from lgkernels.backends.compiled.arguments import plain
from lgkernels.backends.compiled.base import Grads
from lgkernels.backends.compiled.matrix import MatrixOps
from lgkernels.formulas.group import maps
from lgkernels.formulas.group.size3.exp import expm_second_by_squaring
from lgkernels.formulas.updates import dynamics
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

Directions = Sequence[Tensor]


class SecondOfMaps(MatrixOps):
    def matmul_second(self, directions: Directions, grad: Tensor, a: Tensor, b: Tensor) -> Grads:
        da, db = directions
        return self.matmul(da, b).add_(self.matmul(a, db)), *self.matmul_backward(grad, da, db)

    def trace_second(self, directions: Directions, grad: Tensor, m: Tensor) -> Grads:
        return self.trace(directions[0]), m.new_zeros(m.shape)

    def algebra_matrix_second(self, directions: Directions, grad: Tensor, x: Tensor, is_hermitian: bool) -> Grads:
        return self.algebra_matrix(directions[0], is_hermitian), x.new_zeros(x.shape)

    def algebra_part_second(self, directions: Directions, grad: Tensor, m: Tensor, *settings: Any) -> Grads:
        return self.algebra_part(directions[0], *settings), m.new_zeros(m.shape)

    def expm_second(self, directions: Directions, grad: Tensor, m: Tensor) -> Grads:
        return self._of_map(maps.expm_second if m.shape[-1] < 3 else expm_second_by_squaring, directions, grad, [m])

    def logm_second(self, directions: Directions, grad: Tensor, m: Tensor) -> Grads:
        if m.shape[-1] < 3:
            return self._of_map(maps.logm_second, directions, grad, [m])
        # The second derivative of exp(log m) vanishes.
        change = self.logm_backward(directions[0].mH, m)[0].mH
        of_exp = self.expm_second([change], self.logm_backward(grad, m)[0], self.logm(m))[1]
        return plain(change), -self.logm_backward(of_exp, m)[0]

    def group_exp_second(self, directions: Directions, grad: Tensor, x: Tensor) -> Grads:
        if grad.shape[-1] < 3:
            return self._of_map(maps.group_exp_second, directions, grad, [x])
        direction, m = (self.algebra_matrix(each, False) for each in (*directions, x))
        change, of_m = self.expm_second([direction], grad, m)
        return change, *self.algebra_matrix_backward(of_m, x, False)

    def group_log_second(self, directions: Directions, grad: Tensor, m: Tensor, group: Group) -> Grads:
        if m.shape[-1] < 3:
            return self._of_map(maps.group_log_second, directions, grad, [m], group)
        # group_exp(group_log(m)) has the second derivative of project(m).
        u = self.project(m, group)
        (of_u,) = self.group_log_backward(grad, u, group)
        moved, of_m = self.project_second(directions, of_u, m, group)
        # The logarithm's derivative on the left of u is the transpose of that on the right.
        (pulled,) = self.group_log_backward(self.algebra_part(self.matmul(moved, u.mH), False, group), u, group)
        change = group.norm * self.algebra_part(self.matmul(u.mH, pulled), False, group)
        of_exp = self.group_exp_second([change], of_u, self.group_log(u, group))[1]
        return change, of_m - self.group_log_backward(of_exp, m, group)[0]

    def project_second(self, directions: Directions, grad: Tensor, m: Tensor, group: Group) -> Grads:
        if m.shape[-1] < 3:
            return self._of_map(maps.project_second, directions, grad, [m], group)

        def both_ways(a: Tensor, b: Tensor) -> Tensor:
            return self.matmul(a, b).add_(self.matmul(b, a))

        # U is the gradient of max Re Tr(U†m) over the group. So its derivative is its own transpose, and the
        # second one is the third of Re Tr(exp(-X) U†m), where X follows m.
        u, (direction,) = self.project(m, group), directions
        changes = [self.project_backward(each, m, group)[0] for each in (direction, grad)]
        x, y, v, g, k = (self.matmul(u.mH, each) for each in (*changes, direction, grad, m))
        xy, between = both_ways(x, y), self.matmul(self.matmul(x, k), y) + self.matmul(self.matmul(y, k), x)
        of_x = (both_ways(x, g) + both_ways(y, v)) / 2 - (both_ways(k, xy) + between) / 6
        return changes[0], self.matmul(u, xy / 2) + self.project_backward(self.matmul(u, of_x.mH), m, group)[0]

    def langevin_step_second(self, directions: Directions, grad: Tensor, *arguments: Any) -> Grads | None:
        if grad.shape[-1] == 3:
            return None
        return self._of_map(dynamics.langevin_step_second, directions, grad, arguments[:-1], arguments[-1])

    def _of_map(
        self, formula: Formula, directions: Directions, grad: Tensor, inputs: Sequence[Tensor], *settings: Any
    ) -> Grads:
        grads = [self._like(tensor) for tensor in (grad, *inputs)]
        self._kernels.elementwise(formula, [*directions, grad, *inputs], grads, *settings)
        return tuple(grads)
