"""Taking one batch of chains through a method's stages."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Batch, Chains
from lgmodel.sampling.stage import Plan
from lgmodel.theory import Theory

_BYTES_PER_PIECE = 2**26
# Counts of accepted proposals are added up in bulk, since on a GPU each addition is a launch.
_COUNTS_PER_SUM = 64


class Piece(NamedTuple):
    """What a batch has drawn since its last piece, and all that it needs to go on."""

    chains: range
    stage: int  # how many are done
    step: int  # of the noise
    drawn: int  # by each chain, these draws included
    draws: Tensor  # [chains, draws, *lattice, D, 2, 2]
    accepted: Tensor  # [chains]
    plaquette_change: Tensor  # [chains]: from halfway to the first draw. Until then, minus the value at halfway.
    snapshot: Tensor | None  # None at the end


@dataclass(frozen=True)
class Job:
    theory: Theory
    plan: Plan
    batch: Batch
    draws: int
    start: Tensor | None
    callback: Callable[[int, float, Tensor], object] | None
    advance: Callable[[int], object]

    def run(self, numbers: range, last: Piece | None = None, seconds: float = math.inf) -> Iterator[Piece]:
        """Run the chains with these numbers, from their `last` piece on, with a piece every so many `seconds`."""
        chains = Chains(replace(self.batch, first=numbers.start, size=len(numbers)), self.theory.action)
        packed, device, stages = chains.packed, self.batch.device, self.plan()
        if last is None:
            done, drawn = 0, 0
            accepted = torch.zeros(len(numbers), dtype=torch.int64, device=device)
            change = torch.full((len(numbers),), math.nan, dtype=torch.float64, device=device)
            if self.start is None:
                packed.randomize()
            else:
                packed.load(self.start[numbers.start : numbers.stop].to(device, self.batch.dtype))
        else:
            assert last.snapshot is not None
            done, drawn, packed.step = last.stage, last.drawn, last.step
            accepted, change = last.accepted.to(device), last.plaquette_change.to(device)
            packed.restore(last.snapshot)
            self.advance(len(numbers) * sum(stage.work for stage in islice(stages, done)))

        kept: list[Tensor] = []
        counts, due = [accepted], time.monotonic() + seconds
        for number, stage in enumerate(stages, done + 1):
            newly_accepted = stage.update(chains)
            if stage.proposals and newly_accepted is not None:
                counts = (
                    [*counts, newly_accepted] if len(counts) < _COUNTS_PER_SUM else [_total(counts), newly_accepted]
                )
            if stage.report and self.callback is not None:
                self.callback(*stage.report, packed.links())
            if stage.halfway:
                change = -_plaquette(packed.links())
            if stage.keeps:
                kept.append(packed.links())
                change, drawn = change if drawn else change + _plaquette(kept[0]), drawn + 1
            self.advance(stage.work * len(numbers))
            finished = drawn == self.draws
            if finished or time.monotonic() >= due or (kept and len(kept) * kept[0].nbytes >= _BYTES_PER_PIECE):
                draws = torch.stack(kept, 1) if kept else torch.empty(len(numbers), 0, dtype=self.batch.dtype)
                snapshot = None if finished else packed.snapshot()
                yield Piece(numbers, number, packed.step, drawn, draws, _total(counts), change, snapshot)
                kept, due = [], time.monotonic() + seconds


def _total(counts: list[Tensor]) -> Tensor:
    return torch.stack(counts).sum(0)


def _plaquette(links: Tensor) -> Tensor:
    dims = links.shape[-3]
    return 1 - lgkernels.wilson_action(links, 1).double() / (links.shape[1:-3].numel() * dims * (dims - 1) / 2)
