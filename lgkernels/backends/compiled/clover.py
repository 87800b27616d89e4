"""The clover field strength, and its two quadratic forms."""

import math

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Ops, at_every_site
from lgkernels.formulas.gauge import clover
from lgkernels.geometry.paths import Sums, clovers, planes
from lgkernels.groups import Group

# Q = -Σ Tr(F F̃) / 4π², over the first three planes and their duals.
_PLANES, _DUALS = clovers(tuple(planes(4))), clovers(((2, 3), (3, 1), (1, 2), (0, 3), (2, 0), (0, 1)))
_PER_CHARGE = 1 / (4 * math.pi**2)


def _clovers(links: Tensor) -> Sums:
    return clovers(tuple(planes(links.shape[-3])))


def _volume(links: Tensor) -> int:
    return links.shape[-3 - links.shape[-3] : -3].numel()


class CloverOps(Ops):
    def field_strength(self, links: Tensor, group: Group) -> Tensor:
        return self._field(clover.strength, _clovers(links), links, [], group)

    def field_strength_backward(self, grad: Tensor, links: Tensor, group: Group) -> Grads:
        # An orthogonal projection is its own gradient.
        grad = self._linear(clover.strength, [grad], self._like(grad), group)
        return (self._kernels.paths_backward(grad, _clovers(links), links),)

    def energy_density(self, links: Tensor, group: Group) -> Tensor:
        energies = self._numbers(clover.energy, _clovers(links), links, [], group)
        return self._lattice_sum(energies, links) / _volume(links)

    def energy_density_backward(self, grad: Tensor, links: Tensor, group: Group) -> Grads:
        return self._form_backward(2 / _volume(links) * grad, _clovers(links), links, group)

    def clover_charge(self, links: Tensor, group: Group) -> Tensor:
        duals = self._field(clover.strength, _DUALS[:3], links, [], group)
        return _PER_CHARGE * self._lattice_sum(self._numbers(clover.overlap, _PLANES[:3], links, [duals], group), links)

    def clover_charge_backward(self, grad: Tensor, links: Tensor, group: Group) -> Grads:
        return self._form_backward(_PER_CHARGE * grad, _DUALS, links, group)

    def _form_backward(self, grad: Tensor, partners: Sums, links: Tensor, group: Group) -> Grads:
        """Each plane's gradient is a multiple of its partner's field strength."""
        factors = at_every_site(grad, links, len(partners))
        grad = self._field(clover.scaled_strength, partners, links, [factors], group)
        return (self._kernels.paths_backward(grad, _clovers(links), links),)
