"""What the compiled back ends' chains share: links in the form of `maps.pack`, and the way in and out."""

from abc import abstractmethod

import torch
from torch import Tensor

from lgkernels.backends.interface import BackendChains, Batch, entries_in
from lgkernels.formulas.gauge import lines
from lgkernels.formulas.group import maps
from lgkernels.formulas.numbers.forms import link_length
from lgkernels.geometry.loops import loops_from
from lgkernels.geometry.paths import LoopSet
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula


class PackedChains(BackendChains):
    """Chains whose links are held as a snapshot has them, in some order."""

    def __init__(self, batch: Batch, action: LoopSet) -> None:
        super().__init__(batch, action)
        self.loops = loops_from(len(batch.lattice), *action)
        self.link_length = link_length(self.group)

    def load(self, links: Tensor) -> None:
        self.put(maps.pack, links, self.group)

    def links(self) -> Tensor:
        return self.take(maps.unpack, self.batch.shape, self.batch.dtype)

    def snapshot(self) -> Tensor:
        return self.take(lines.itself, (*self.batch.shape[:-2], self.link_length), self.batch.dtype.to_real())

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[-1] == self.link_length or (links := entries_in(snapshot, self.group)) is None:
            self.put(lines.itself, snapshot.to(self.batch.dtype.to_real()))
        else:
            self.load(links.to(self.batch.dtype))

    @abstractmethod
    def put(self, formula: Formula, tensor: Tensor, *settings: Group) -> None:
        """Make each link the formula of its item in `tensor`, which may be on any device."""

    @abstractmethod
    def take(self, formula: Formula, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Apply the formula to each packed link, and return the results as an ordinary tensor."""
