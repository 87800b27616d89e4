"""Actions and their forces, at β = 1 unless it is given, and the Metropolis ratio."""

from typing import Any

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Numbers, Ops, Paths, at_every_site, of_mean_traces
from lgkernels.formulas.gauge import lines
from lgkernels.formulas.updates import dynamics
from lgkernels.geometry.loops import Loops, loops_from, wilson_loops
from lgkernels.groups import Group


class ActionOps(Ops):
    def wilson_action(self, links: Tensor) -> Tensor:
        return self._action(links, wilson_loops(links.shape[-3]))

    def wilson_action_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return self._action_backward(grad, links, wilson_loops(links.shape[-3]))

    def wilson_force(self, links: Tensor, beta: float, group: Group) -> Tensor:
        return self._force(links, wilson_loops(links.shape[-3]), group, beta)

    def wilson_force_backward(self, grad: Tensor, links: Tensor, beta: float, group: Group) -> Grads:
        return self._force_backward(grad, links, wilson_loops(links.shape[-3]), group, beta)

    def loop_action(self, links: Tensor, hops: Paths, weights: Numbers) -> Tensor:
        return self._action(links, loops_from(links.shape[-3], hops, weights))

    def loop_action_backward(self, grad: Tensor, links: Tensor, hops: Paths, weights: Numbers) -> Grads:
        return self._action_backward(grad, links, loops_from(links.shape[-3], hops, weights))

    def loop_force(self, links: Tensor, hops: Paths, weights: Numbers, group: Group) -> Tensor:
        return self._force(links, loops_from(links.shape[-3], hops, weights), group)

    def loop_force_backward(self, grad: Tensor, links: Tensor, hops: Paths, weights: Numbers, group: Group) -> Grads:
        return self._force_backward(grad, links, loops_from(links.shape[-3], hops, weights), group)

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
            terms = self._map(dynamics.proposal_ratio, algebra, self._reals(links, *links.shape[:-2], 1), step_size)
        else:
            # A site's first link takes its action.
            sums = (wilson_loops(links.shape[-3]).density, *[()] * (links.shape[-3] - 1))
            before = self._numbers(lines.mean_trace, sums, links, [])
            terms = self._numbers(dynamics.log_acceptance, sums, proposal, [before, *algebra], step_size, beta)
        return self._lattice_sum(terms, links)

    def log_acceptance_backward(self, grad: Tensor, links: Tensor, proposal: Tensor, *rest: Any) -> Grads:
        *algebra, step_size, beta = rest
        grad_links = (
            self.wilson_action_backward(coupling * grad, u)[0] if beta else u.new_zeros(u.shape)
            for coupling, u in ((beta, links), (-beta, proposal))
        )
        per_link = at_every_site(grad, links, links.shape[-3])
        return *grad_links, *self._grads(dynamics.proposal_ratio_backward, per_link, algebra, step_size)

    def choose_lattices(self, flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
        return self._kernels.choose_lattices(flags, new, old)

    def choose_lattices_backward(self, grad: Tensor, flags: Tensor, new: Tensor, old: Tensor) -> Grads:
        zeros = grad.new_zeros(grad.shape)
        return (
            flags.new_zeros(flags.shape),
            self.choose_lattices(flags, grad, zeros),
            self.choose_lattices(flags, zeros, grad),
        )

    def _action(self, links: Tensor, loops: Loops) -> Tensor:
        return self._lattice_sum(self._numbers(lines.mean_trace, (loops.density,), links, []), links)

    def _action_backward(self, grad: Tensor, links: Tensor, loops: Loops) -> Grads:
        if not loops.is_linear:
            return (self._kernels.paths_backward(of_mean_traces(grad, links), (loops.density,), links),)
        factors = at_every_site(grad / -links.shape[-1], links, links.shape[-3])
        return (self._field(lines.scaled, loops.staples, links, [factors]),)

    def _force(self, links: Tensor, loops: Loops, group: Group, beta: float = 1.0) -> Tensor:
        out = self._reals(links, *links.shape[:-2], group.dimension)
        if loops.is_linear:
            return self._along(lines.force_of_staples, loops.staples, links, [links], out, beta, group)
        return self._along(lines.force_of_loops, loops.through_links, links, [], out, beta, group)

    def _force_backward(self, grad: Tensor, links: Tensor, loops: Loops, group: Group, beta: float = 1.0) -> Grads:
        # The force is linear in the weighted sums of loops, so the links can stand in for their values.
        grad_loops = self._linear(lines.force_of_loops_backward, [grad, links], self._like(links), beta, group)
        return (self._kernels.paths_backward(grad_loops, loops.through_links, links),)
