"""The configurations of each training step, and those kept back for validation."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import Batch, Chains
from lgmodel.sampling import starts
from lgmodel.sampling.methods import heatbath, hmc
from lgmodel.sampling.stages import Stage
from lgmodel.theory.theory import Theory

# Fresh chains serve this many steps, and then move on by this many sweeps or trajectories.
STEPS_PER_DRAW = 16
_UPDATES_PER_DRAW = 2
_VALIDATION_SITES = 8192


def _validation_size(lattice: tuple[int, ...]) -> int:
    return max(1, _VALIDATION_SITES // math.prod(lattice))


class Fixed:
    """Given configurations and any forces, shuffled anew for every epoch. Up to a tenth is kept for validation."""

    def __init__(self, links: Tensor, size: int, seed: int, *forces: Tensor) -> None:
        held = min(_validation_size(tuple(links.shape[1:-3])), math.ceil(len(links) / 10))
        # A single configuration has to serve both purposes.
        self._fields = (links, *forces)
        self._count = max(1, len(links) - held)
        self.validation = tuple(each[-held:] for each in self._fields)
        self._size, self._seed = size, seed

    def batches(self, first_step: int) -> Iterator[tuple[Tensor, ...]]:
        for position in range(first_step * self._size, 2**62, self._size):
            places = (divmod(position + k, self._count) for k in range(self._size))
            rows = [_shuffled(self._seed, epoch, self._count)[k] for epoch, k in places]
            yield tuple(each[rows] for each in self._fields)

    def state(self) -> dict[str, Tensor]:
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:
        """There is nothing to restore, since the batches follow from the step."""


@lru_cache(maxsize=2)
def _shuffled(seed: int, epoch: int, count: int) -> list[int]:
    return np.random.default_rng([seed, epoch]).permutation(count).tolist()


def _updates(theory: Theory, by_heatbath: bool) -> tuple[list[Stage], list[Stage]]:
    """The stages that thermalize fresh chains, and those that lie between two of their draws."""
    if not by_heatbath:
        first = hmc.HMC().fast_schedule(theory)
        later = replace(first, warmup=0, trajectories=_UPDATES_PER_DRAW)
        return list(hmc.stages(theory, first)), list(hmc.stages(theory, later))
    whole = heatbath.Heatbath().fast_schedule(theory)
    return list(heatbath.stages(theory, whole)), list(heatbath.stages(theory, replace(whole, sweeps=_UPDATES_PER_DRAW)))


class Fresh:
    """Configurations from Markov chains as they are needed. They cost less than a step, so none is used twice."""

    def __init__(self, theory: Theory, batch: Batch, by_heatbath: bool) -> None:
        thermalization, self._move_on = _updates(theory, by_heatbath)
        count = batch.size * STEPS_PER_DRAW
        self._size = batch.size
        self._chains = Chains.blank(replace(batch, size=count), theory.action)
        spare = Chains.blank(replace(batch, first=count, size=_validation_size(theory.lattice)), theory.action)
        for chains in self._chains, spare:
            starts.begin(chains, theory.start)
            for stage in thermalization:
                stage.update(chains)
        self.validation = (spare.links,)

    def batches(self, first_step: int) -> Iterator[tuple[Tensor, ...]]:
        # After the last step of a draw, the chains have not moved on yet.
        used = (first_step - 1) % STEPS_PER_DRAW + 1 if first_step else 0
        while True:
            yield from islice(zip(self._chains.links.split(self._size)), used, None)
            used = 0
            for stage in self._move_on:
                stage.update(self._chains)

    def state(self) -> dict[str, Tensor]:
        return {"links": self._chains.snapshot(), "step": torch.tensor(self._chains.step, device="cpu")}

    def restore(self, state: dict[str, Tensor]) -> None:
        self._chains.restore(state["links"])
        self._chains.step = int(state["step"])
