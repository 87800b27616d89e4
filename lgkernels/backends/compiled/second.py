"""Second derivatives. `<name>_second(directions, grad, *arguments)` is the backward pass of `<name>_backward`.

It gives None for 3×3 matrices where their formula repeats, and for long lines.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.compiled.base import Grads, at_every_site
from lgkernels.backends.compiled.lines import squares
from lgkernels.backends.compiled.matrix import MatrixOps
from lgkernels.formulas import lines, maps, updates
from lgkernels.formulas.records import Formula
from lgkernels.geometry.loops import wilson_loops
from lgkernels.geometry.paths import Path, Sums, hops_of, one_line_each, varied
from lgkernels.groups import Group

Directions = Sequence[Tensor]

# A path is walked once for each of its links, while the reference takes a time in proportion to its length.
_LONGEST_VARIED = 32


class SecondOps(MatrixOps):
    def expm_second(self, directions: Directions, grad: Tensor, m: Tensor) -> Grads | None:
        return self._of_map(maps.expm_second, directions, grad, [m])

    def logm_second(self, directions: Directions, grad: Tensor, m: Tensor) -> Grads | None:
        return self._of_map(maps.logm_second, directions, grad, [m])

    def group_exp_second(self, directions: Directions, grad: Tensor, x: Tensor) -> Grads | None:
        return self._of_map(maps.group_exp_second, directions, grad, [x])

    def group_log_second(self, directions: Directions, grad: Tensor, u: Tensor, group: Group) -> Grads | None:
        return self._of_map(maps.group_log_second, directions, grad, [u], group)

    def project_second(self, directions: Directions, grad: Tensor, m: Tensor, group: Group) -> Grads | None:
        return self._of_map(maps.project_second, directions, grad, [m], group)

    def langevin_step_second(self, directions: Directions, grad: Tensor, *arguments: Any) -> Grads | None:
        return self._of_map(updates.langevin_step_second, directions, grad, arguments[:-1], arguments[-1])

    def matmul_second(self, directions: Directions, grad: Tensor, a: Tensor, b: Tensor) -> Grads:
        da, db = directions
        return self.matmul(da, b).add_(self.matmul(a, db)), *self.matmul_backward(grad, da, db)

    def wilson_line_second(self, directions: Directions, grad: Tensor, links: Tensor, path: Path) -> Grads | None:
        if len(hops_of(path)) > _LONGEST_VARIED:
            return None
        return self._of_sums(lines.itself, one_line_each([path]), *directions, grad, links, self._like(grad))

    def plaquettes_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        return self._of_sums(lines.itself, squares(links.shape[-3]), *directions, grad, links, self._like(grad))

    def staples_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        sums = wilson_loops(links.shape[-3]).staples
        return self._of_sums(lines.itself, sums, *directions, grad, links, self._like(grad))

    def wilson_action_second(self, directions: Directions, grad: Tensor, links: Tensor) -> Grads:
        size, sums = links.shape[-1], (wilson_loops(links.shape[-3]).density,)
        unit = torch.eye(size, dtype=links.dtype, device=links.device) / size
        per_site, terms = at_every_site(grad, links, 1)[..., None] * unit, self._reals(links, *links.shape[:-3], 1, 1)
        terms, of_links = self._of_sums(lines.mean_trace, sums, *directions, per_site, links, terms)
        return self._lattice_sum(terms, links), of_links

    def wilson_force_second(self, directions: Directions, grad: Tensor, links: Tensor, group: Group) -> Grads:
        (of_loops,), sums = (
            self._grads(lines.force_of_loops_backward, grad, [links], group),
            wilson_loops(links.shape[-3]).through_links,
        )
        return self._of_sums(lines.force_of_loops, sums, *directions, of_loops, links, self._like(grad), group)

    def _of_map(
        self, formula: Formula, directions: Directions, grad: Tensor, inputs: Sequence[Tensor], *settings: Any
    ) -> Grads | None:
        if any(each.is_complex() and each.shape[-1] == 3 for each in (grad, *inputs)):
            return None
        grads = [self._like(tensor) for tensor in (grad, *inputs)]
        self._kernels.elementwise(formula, [*directions, grad, *inputs], grads, *settings)
        return tuple(grads)

    def _of_sums(
        self, formula: Formula, sums: Sums, direction: Tensor, grad: Tensor, links: Tensor, out: Tensor, *settings: Any
    ) -> Grads:
        """For a linear formula of sums with constant weights. `grad` is that of the sums."""
        dims, both = links.shape[-3], torch.cat((links, direction), -3)
        self._kernels.along_paths(formula, varied(sums, dims), both, [], [out], *settings, layers=2)
        return out, self._kernels.paths_backward(grad, varied(sums, dims), both, layers=2)[..., :dims, :, :]
