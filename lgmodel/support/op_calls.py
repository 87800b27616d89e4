"""A call of every op on random fields, which the doctor checks and the benchmarks time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

import lgkernels as lg
from lgkernels.chains import Batch

_PATH = (0, 2), (1, -1)
_CHANNELS = 4
_SYMANZIK = lg.LoopAction.symanzik()


class OpCall(NamedTuple):
    op: Callable[..., Tensor | tuple[Tensor, ...]]
    fields: list[Tensor]  # its first arguments, whose first axis is the batch
    weights: tuple[Tensor, ...] = ()  # the others, which all lattices share

    def inputs(self, dtype: torch.dtype, rows: slice = slice(None)) -> list[Tensor]:
        """The arguments for some of the lattices, in this precision."""
        tensors = *(field[rows] for field in self.fields), *self.weights
        return [each.to(dtype if each.is_complex() else dtype.to_real()).detach() for each in tensors]

    def values(self, inputs: list[Tensor]) -> tuple[Tensor, ...]:
        found = self.op(*inputs)
        return found if isinstance(found, tuple) else (found,)


@dataclass
class RandomFields:
    """Each call draws a new field."""

    batch: Batch

    def normal(self, *shape: int, real: bool = True) -> Tensor:
        dtype = self.batch.dtype.to_real() if real else self.batch.dtype
        return 0.3 * torch.randn(shape, dtype=dtype, device="cpu", generator=self._generator).to(self.batch.device)

    def at_sites(self, *shape: int, real: bool = False) -> Tensor:
        return self.normal(self.batch.size, *self.batch.lattice, *shape, real=real)

    def algebra(self) -> Tensor:
        return self.at_sites(self.dims, self.batch.group.dimension, real=True)

    def matrices(self) -> Tensor:
        return self.at_sites(_CHANNELS, self.batch.group.size, self.batch.group.size)

    def spinors(self, *channels: int) -> Tensor:
        return self.at_sites(*channels, self.spins, self.batch.group.size)

    def rho(self, *directions: int) -> Tensor:
        """Small enough for a stout layer to be invertible."""
        return 0.2 / (self.dims - 1) * self.at_sites(*directions, real=True).tanh()

    def conv_weight(self, real: bool) -> Tensor:
        return self.normal(2, 2 * _CHANNELS + 1, 2 * _CHANNELS * (2 * self.dims + 1) + 1, real=real)

    def smooth(self) -> Tensor:
        """Links far from the logarithm's cut."""
        return lg.group_exp(self.algebra())

    def links(self) -> Tensor:
        return lg.group_exp(3 * self.algebra())

    @property
    def group(self) -> str:
        return self.batch.group.name

    @property
    def dims(self) -> int:
        return len(self.batch.lattice)

    @property
    def spins(self) -> int:
        return 4 if self.dims == 4 else 2

    @cached_property
    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.batch.seed)


def _langevin(u: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
    return lg.langevin_step(u, drift=drift, noise=noise, step_size=0.1)


def _metropolis(u: Tensor, v: Tensor, here: Tensor, there: Tensor, noise: Tensor) -> Tensor:
    rest = {"drift": here, "proposal_drift": there, "noise": noise, "uniform": noise.new_ones(len(u))}
    return lg.metropolis_step(u, v, **rest, step_size=0.1, beta=2)[2]


def _stout_layer(f: RandomFields, inverse: bool) -> OpCall:
    return OpCall(partial(lg.stout_layer, group=f.group, direction=0, parity=1, inverse=inverse), [f.links(), f.rho()])


def _weighted_stout(f: RandomFields) -> OpCall:
    def op(u: Tensor, weights: Tensor) -> Tensor:
        return lg.stout(u, 0.1, f.group, steps=2, staple_weights=weights)

    return OpCall(op, [f.links()], (f.normal(f.dims, 2 * (f.dims - 1)),))


def _hop(f: RandomFields) -> OpCall:
    gamma = f.normal(2, 1, 2, f.spins, f.spins, real=False)
    return OpCall(lambda u, psi, gamma: lg.hop(u, psi, [(), _PATH], gamma), [f.links(), f.spinors(1)], (gamma,))


OP_CALLS: dict[str, Callable[[RandomFields], OpCall]] = {
    "expm": lambda f: OpCall(lg.expm, [f.links()]),
    "logm": lambda f: OpCall(lg.logm, [f.smooth()]),
    "group_exp": lambda f: OpCall(lg.group_exp, [f.algebra()]),
    "group_log": lambda f: OpCall(partial(lg.group_log, group=f.group), [f.smooth()]),
    "matmul": lambda f: OpCall(lg.matmul, [f.links(), f.links()]),
    "project": lambda f: OpCall(partial(lg.project, group=f.group), [2 * f.links()]),
    "trace": lambda f: OpCall(lg.trace, [f.links()]),
    "wilson_line": lambda f: OpCall(partial(lg.wilson_line, path=_PATH), [f.links()]),
    "transport": lambda f: OpCall(partial(lg.transport, path=_PATH), [f.links(), f.matrices()]),
    "transport_vectors": lambda f: OpCall(partial(lg.transport_vectors, path=_PATH), [f.links(), f.spinors()]),
    "path_sum": lambda f: OpCall(lambda u, w: lg.path_sum(u, [_PATH, _PATH[::-1]], w), [f.links()], (f.normal(2, 2),)),
    "plaquettes": lambda f: OpCall(lg.plaquettes, [f.links()]),
    "staples": lambda f: OpCall(lg.staples, [f.links()]),
    "wilson_action": lambda f: OpCall(partial(lg.wilson_action, beta=2), [f.links()]),
    "wilson_force": lambda f: OpCall(partial(lg.wilson_force, beta=2, group=f.group), [f.links()]),
    "topological_charge": lambda f: OpCall(lg.topological_charge, [f.links()]),
    "LoopAction": lambda f: OpCall(partial(_SYMANZIK, beta=2), [f.links()]),
    "LoopAction.force": lambda f: OpCall(partial(_SYMANZIK.force, beta=2, group=f.group), [f.links()]),
    "bilinear_conv": lambda f: OpCall(lg.bilinear_conv, [f.links(), f.matrices()], (f.conv_weight(True),)),
    "bilinear_conv, complex": lambda f: OpCall(lg.bilinear_conv, [f.links(), f.matrices()], (f.conv_weight(False),)),
    "langevin_step": lambda f: OpCall(_langevin, [f.links(), f.algebra(), f.algebra()]),
    "metropolis_step": lambda f: OpCall(_metropolis, [f.smooth(), f.links(), f.algebra(), f.algebra(), f.algebra()]),
    "stout": lambda f: OpCall(partial(lg.stout, group=f.group), [f.links(), f.rho(f.dims)]),
    "stout, weighted": _weighted_stout,
    "stout_layer": partial(_stout_layer, inverse=False),
    "stout_layer, inverse": partial(_stout_layer, inverse=True),
    "gradient_flow": lambda f: OpCall(partial(lg.gradient_flow, time=0.02, group=f.group), [f.links()]),
    "field_strength": lambda f: OpCall(partial(lg.field_strength, group=f.group), [f.links()]),
    "energy_density": lambda f: OpCall(partial(lg.energy_density, group=f.group), [f.links()]),
    "clover_charge": lambda f: OpCall(partial(lg.clover_charge, group=f.group), [f.links()]),
    "WilsonDirac": lambda f: OpCall(lambda u, psi: lg.WilsonDirac(u, 0.1, csw=1.0)(psi), [f.links(), f.spinors()]),
    "hop": _hop,
}


def exists(name: str, batch: Batch) -> bool:
    """Whether the op is defined for this group and lattice."""
    if name.startswith("stout_layer"):
        return not any(extent % 2 for extent in batch.lattice)
    dims = len(batch.lattice)
    return {"topological_charge": batch.group.has_charge(dims), "clover_charge": dims == 4}.get(name, True)
