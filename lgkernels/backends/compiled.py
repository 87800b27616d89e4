"""What the two compiled back ends share: every op, as a formula and one of the few kernels that each provides.

    elementwise(formula, inputs, outputs, *settings)
        applies the formula to each matrix or algebra element by itself. The settings are numbers or a group.
    along_paths(formula, sums, links, inputs, output, *settings)
        does so at each site and for each of `sums`, whose value is the formula's first argument.
    paths_backward(grad, sums, links)
        is the gradient of those sums.
    empty(shape, dtype, like)
        makes room for a result.

`transport`, `bilinear_conv` and their backward passes are kernels of their own.
"""

import hashlib
import math
from functools import cache
from pathlib import Path as File
from typing import Any

import torch
from torch import Tensor

from lgkernels.formulas import lines, maps, updates
from lgkernels.formulas.records import Formula
from lgkernels.geometry.loops import Loops, wilson_loops
from lgkernels.geometry.paths import Path, Sums, one_line_each, planes, rectangle
from lgkernels.groups import BY_DIMENSION, Group

Grads = tuple[Tensor, ...]


@cache
def source_digest() -> str:
    """For the compilers' caches, which would watch only a kernel's own file."""
    return hashlib.sha256(b"".join(map(File.read_bytes, sorted(File(__file__).parents[1].rglob("*.py"))))).hexdigest()


def plain(tensor: Tensor) -> Tensor:
    """The numbers as a kernel reads them: contiguous, and with no sign or conjugation left pending."""
    return tensor.resolve_conj().resolve_neg().contiguous()


def item_length(tensor: Tensor) -> int:
    """How many reals a matrix or an algebra element has."""
    return 2 * tensor.shape[-1] ** 2 if tensor.is_complex() else tensor.shape[-1]


def item_count(tensor: Tensor) -> int:
    return tensor.shape[: -2 if tensor.is_complex() else -1].numel()


def _squares(links: Tensor) -> Sums:
    return one_line_each([rectangle(mu, nu) for mu, nu in planes(links.shape[-3])])


def _lattice_sum(terms: Tensor, links: Tensor) -> Tensor:
    return terms.flatten(links.ndim - links.shape[-3] - 3).sum(-1, dtype=torch.float64)


class CompiledOps:
    """The action and the force are those of β = 1, and Wilson's unless other `loops` are given."""

    def __init__(self, kernels: Any) -> None:
        self._kernels, self.Sweeps = kernels, kernels.Sweeps
        self.transport, self.transport_backward = kernels.transport, kernels.transport_backward
        self.bilinear_conv, self.bilinear_conv_backward = kernels.bilinear_conv, kernels.bilinear_conv_backward

    def expm(self, m: Tensor) -> Tensor:
        return self._map(maps.expm, [m], self._like(m))

    def expm_backward(self, grad: Tensor, m: Tensor) -> Grads:
        return self._grads(maps.expm_backward, grad, [m])

    def logm(self, m: Tensor) -> Tensor:
        return self._map(maps.logm, [m], self._like(m))

    def logm_backward(self, grad: Tensor, m: Tensor) -> Grads:
        return self._grads(maps.logm_backward, grad, [m])

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return self._map(lines.matmul, [a, b], self._like(a))

    def matmul_backward(self, grad: Tensor, a: Tensor, b: Tensor) -> Grads:
        return self._grads(lines.matmul_backward, grad, [a, b])

    def group_exp(self, x: Tensor) -> Tensor:
        size = BY_DIMENSION[x.shape[-1]].size
        out = self._kernels.empty((*x.shape[:-1], size, size), x.dtype.to_complex(), x)
        return self._map(maps.group_exp, [x], out)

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

    def wilson_line(self, links: Tensor, path: Path) -> Tensor:
        out = self._kernels.empty(links.shape[:-3] + links.shape[-2:], links.dtype, links)
        return self._along(lines.itself, one_line_each([path]), links, [], out)

    def wilson_line_backward(self, grad: Tensor, links: Tensor, path: Path) -> Grads:
        return (self._kernels.paths_backward(grad, one_line_each([path]), links),)

    def plaquettes(self, links: Tensor) -> Tensor:
        sums = _squares(links)
        out = self._kernels.empty((*links.shape[:-3], len(sums), *links.shape[-2:]), links.dtype, links)
        return self._along(lines.itself, sums, links, [], out)

    def plaquettes_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, _squares(links), links),)

    def topological_charge(self, links: Tensor) -> Tensor:
        return (_lattice_sum(self._numbers(lines.flux, _squares(links), links), links) / (2 * math.pi)).round()

    def wilson_action(self, links: Tensor, loops: Loops | None = None) -> Tensor:
        density = self._numbers(lines.mean_trace, (_loops(links, loops).density,), links)
        return _lattice_sum(density, links).to(density.dtype)

    def wilson_action_backward(self, grad: Tensor, links: Tensor, loops: Loops | None = None) -> Grads:
        staples = self._along(lines.itself, _loops(links, loops).staples, links, [], self._like(links))
        torch.view_as_real(staples).mul_(_spread(grad / -links.shape[-1], links.ndim + 1))
        return (staples,)

    def wilson_force(self, links: Tensor, group: Group, loops: Loops | None = None) -> Tensor:
        out = self._reals(links, *links.shape[:-2], group.dimension)
        return self._along(lines.force_of_staples, _loops(links, loops).staples, links, [links], out, group)

    def wilson_force_backward(self, grad: Tensor, links: Tensor, group: Group, loops: Loops | None = None) -> Grads:
        # The force is linear in the loops, so the links can stand in for their values.
        (grad_loops,) = self._grads(lines.force_of_loops_backward, grad, [links], group)
        return (self._kernels.paths_backward(grad_loops, _loops(links, loops).through_links, links),)

    def langevin_step(self, links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
        return self._map(updates.langevin_step, [links, drift, noise], self._like(links), step_size)

    def langevin_step_backward(
        self, grad: Tensor, links: Tensor, drift: Tensor, noise: Tensor, step_size: float
    ) -> Grads:
        return self._grads(updates.langevin_step_backward, grad, [links, drift, noise], step_size)

    def log_acceptance(
        self,
        links: Tensor,
        proposal: Tensor,
        drift: Tensor,
        proposal_drift: Tensor,
        noise: Tensor,
        step_size: float,
        beta: float,
    ) -> Tensor:
        algebra = [drift, proposal_drift, noise]
        if beta == 0:
            terms = self._map(updates.proposal_ratio, algebra, self._reals(links, *links.shape[:-2], 1), step_size)
        else:
            # A site's first link takes its action.
            sums = (wilson_loops(links.shape[-3]).density, *[()] * (links.shape[-3] - 1))
            before = self._numbers(lines.mean_trace, sums, links)
            terms = self._numbers(updates.log_acceptance, sums, proposal, [before, *algebra], step_size, beta)
        return _lattice_sum(terms, links).to(terms.dtype)

    def log_acceptance_backward(self, grad: Tensor, links: Tensor, proposal: Tensor, *rest: Any) -> Grads:
        *algebra, step_size, beta = rest
        per_link = _spread(grad, links.ndim - 1).expand(*links.shape[:-2], 1)
        grad_links = (
            self.wilson_action_backward(coupling * grad, u)[0] if beta else u.new_zeros(u.shape)
            for coupling, u in ((beta, links), (-beta, proposal))
        )
        return *grad_links, *self._grads(updates.proposal_ratio_backward, per_link, algebra, step_size)

    def _map(self, formula: Formula, inputs: list[Tensor], out: Tensor, *settings: Any) -> Tensor:
        self._kernels.elementwise(formula, inputs, [out], *settings)
        return out

    def _grads(self, formula: Formula, grad: Tensor, inputs: list[Tensor], *settings: Any) -> Grads:
        grads = [self._like(tensor) for tensor in inputs]
        self._kernels.elementwise(formula, [grad, *inputs], grads, *settings)
        return tuple(grads)

    def _along(
        self, formula: Formula, sums: Sums, links: Tensor, inputs: list[Tensor], out: Tensor, *settings: Any
    ) -> Tensor:
        self._kernels.along_paths(formula, sums, links, inputs, out, *settings)
        return out

    def _numbers(self, formula: Formula, sums: Sums, links: Tensor, inputs: Any = (), *settings: Any) -> Tensor:
        """One for each site and sum."""
        return self._along(formula, sums, links, inputs, self._reals(links, *links.shape[:-3], len(sums), 1), *settings)

    def _like(self, tensor: Tensor) -> Tensor:
        return self._kernels.empty(tensor.shape, tensor.dtype, tensor)

    def _reals(self, like: Tensor, *shape: int) -> Tensor:
        return self._kernels.empty(shape, like.dtype.to_real(), like)


def _loops(links: Tensor, loops: Loops | None) -> Loops:
    return loops or wilson_loops(links.shape[-3])


def _spread(per_lattice: Tensor, ndim: int) -> Tensor:
    return per_lattice.reshape(*per_lattice.shape, *[1] * (ndim - per_lattice.ndim))
