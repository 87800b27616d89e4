"""Taking one batch of chains through a method's stages."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from lgkernels.chains import Batch, Chains
from lgmodel.io.unfinished import Piece
from lgmodel.phases import Start
from lgmodel.plaquette import mean_plaquette
from lgmodel.sampling import starts
from lgmodel.sampling.stage import Plan
from lgmodel.theory import Theory

_BYTES_PER_PIECE = 2**26
# Counts of accepted proposals are added up in bulk, since on a GPU each addition is a launch.
_COUNTS_PER_SUM = 64


@dataclass(frozen=True)
class Job:
    theory: Theory
    plan: Plan
    batch: Batch
    draws: int
    start: Tensor | Start | None
    callback: Callable[[int, float, Tensor], object] | None
    advance: Callable[[int], object]
    turns_centre: bool  # of each draw

    def run(self, numbers: range, last: Piece | None = None, seconds: float = math.inf) -> Iterator[Piece]:
        """Run the chains with these numbers, from their `last` piece on, with a piece every so many `seconds`."""
        chains = Chains(replace(self.batch, first=numbers.start, size=len(numbers)), self.theory.action)
        device, stages = self.batch.device, self.plan.stages()
        if last is None:
            done, drawn, step = 0, 0, 0
            accepted = torch.zeros(len(numbers), dtype=torch.int64, device=device)
            change = torch.full((len(numbers),), math.nan, dtype=torch.float64, device=device)
            log_weights = None
            start = self.start
            starts.begin(chains, start[numbers.start : numbers.stop] if isinstance(start, Tensor) else start)
        else:
            assert last.snapshot is not None
            done, drawn, chains.step = last.stage, last.drawn, last.step
            accepted, change = last.accepted.to(device), last.plaquette_change.to(device)
            log_weights = None if last.log_weights is None else last.log_weights.to(device)
            chains.restore(last.snapshot)
            step = max((stage.report[0] for stage in islice(stages, done) if stage.report), default=0)
            self.advance(len(numbers) * step)

        kept: list[Tensor] = []
        counts, due = [accepted], time.monotonic() + seconds
        for number, stage in enumerate(stages, done + 1):
            gained = stage.update(chains)
            if stage.proposals and gained is not None:
                counts = [*counts, gained] if len(counts) < _COUNTS_PER_SUM else [_total(counts), gained]
            if stage.weighs and gained is not None:
                log_weights = gained if log_weights is None else log_weights + gained
            if stage.report:
                self.advance(len(numbers) * (stage.report[0] - step))
                step = stage.report[0]
                if self.callback is not None:
                    self.callback(*stage.report, chains.links())
            if stage.halfway:
                change = -mean_plaquette(chains.links())
            if stage.keeps:
                kept.append(chains.links_in_any_centre_sector() if self.turns_centre else chains.links())
                change, drawn = change if drawn else change + mean_plaquette(kept[0]), drawn + 1
            finished = drawn == self.draws
            if finished or time.monotonic() >= due or (kept and len(kept) * kept[0].nbytes >= _BYTES_PER_PIECE):
                draws = torch.stack(kept, 1) if kept else change.new_empty((len(numbers), 0), dtype=self.batch.dtype)
                if kept and not draws.sum().isfinite():
                    raise FloatingPointError("the links have become NaN or infinite: lower the schedule's step_size")
                if finished and log_weights is not None and not (log_weights < math.inf).all():
                    raise FloatingPointError("a weight is NaN or infinite: see to it that the action is never NaN")
                snapshot = None if finished else chains.snapshot()
                yield Piece(numbers, number, chains.step, drawn, draws, _total(counts), change, snapshot, log_weights)
                kept, due = [], time.monotonic() + seconds


def _total(counts: list[Tensor]) -> Tensor:
    return torch.stack(counts).sum(0)
