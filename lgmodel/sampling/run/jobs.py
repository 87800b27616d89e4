"""Taking one batch of chains through a method's stages."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from lgkernels.chains import Chains, FailedTrajectory
from lgmodel.io.native.unfinished import Piece
from lgmodel.sampling import sectors, starts, tempering
from lgmodel.sampling.run import limits
from lgmodel.sampling.run.request import Request
from lgmodel.sampling.run.swap_record import SwapRecord
from lgmodel.sampling.settings import Settings
from lgmodel.support import checks
from lgmodel.support.progress import Advance, show_progress
from lgmodel.theory.plaquette import mean_plaquette

Callback = Callable[[int, float, Tensor], object]

_BYTES_PER_PIECE = 2**26
# Counts of accepted proposals are added up in bulk, since on a GPU each addition is a launch.
_COUNTS_PER_SUM = 64


class Job:
    """A run whose settings are complete."""

    def __init__(self, request: Request, settings: Settings, callback: Callback | None) -> None:
        self._request, self.settings, self._callback = request, settings, callback
        self.batch = replace(request.batch, seed=checks.seed(settings.seed_of_noise))
        theory, method = request.theory, request.method
        method.check_schedule(settings.schedule)
        dynamics = request.dynamics(theory, settings.guide_couplings)
        plan = method.plan(settings.schedule, dynamics, settings.draws, settings.thin)
        limits.check_steps(plan.steps)
        plan = sectors.with_moves(plan, theory) if settings.sector_moves else plan
        self.plan = tempering.with_swaps(plan, settings.local_sweeps or 0) if settings.ladder else plan
        self._turns_centre = bool(settings.sector_moves) and theory.has_centre_symmetry

    def progress(self, batches: list[range]) -> AbstractContextManager[Advance]:
        return show_progress("sampling", self.plan.steps * sum(map(len, batches)), self._request.progress)

    def run(
        self, numbers: range, advance: Advance, last: Piece | None = None, seconds: float = math.inf
    ) -> Iterator[Piece]:
        """Run the chains with these numbers, from their `last` piece on, and yield a piece every so many `seconds`."""
        chains = self._chains(numbers)
        record = SwapRecord(chains, last)
        device, stages = self.batch.device, self.plan.stages()
        if last is None:
            done = drawn = step = 0
            accepted = torch.zeros(len(numbers), dtype=torch.int64, device=device)
            change = torch.full((len(numbers),), math.nan, dtype=torch.float64, device=device)
            log_weights = None
            self._begin(chains, numbers)
        else:
            assert last.snapshot is not None
            done, drawn = last.stage, last.drawn
            accepted = last.accepted.to(device)
            change = last.plaquette_change.to(device)
            log_weights = None if last.log_weights is None else last.log_weights.to(device)
            chains.step = last.step
            chains.restore(last.snapshot)
            step = max((stage.report[0] for stage in islice(stages, done) if stage.report), default=0)
            advance(len(numbers) * step)

        kept: list[Tensor] = []
        counts = [accepted]

        def piece(stages_done: int, finished: bool) -> Piece:
            draws = torch.stack(kept, 1) if kept else change.new_empty((len(numbers), 0), dtype=self.batch.dtype)
            if kept and not draws.sum().isfinite():
                raise FloatingPointError("the links have become NaN or infinite: lower the schedule's step_size")
            if finished and log_weights is not None and not (log_weights < math.inf).all():
                raise FloatingPointError("a weight is NaN or infinite: see to it that the action is never NaN")
            snapshot = None if finished else chains.snapshot()
            progress = numbers, stages_done, chains.step, drawn
            return Piece(*progress, draws, _total(counts), change, snapshot, log_weights, *record.for_piece())

        due = time.monotonic() + seconds
        for number, stage in enumerate(stages, done + 1):
            try:
                gained = stage.update(chains)
            except FailedTrajectory:
                # It has left the chains as they were, so all before it can be kept.
                if kept:
                    yield piece(number - 1, finished=False)
                raise
            if stage.proposals and gained is not None:
                gained = record.of_periodic(gained)
                counts = [*counts, gained] if len(counts) < _COUNTS_PER_SUM else [_total(counts), gained]
            if stage.weighs and gained is not None:
                log_weights = gained if log_weights is None else log_weights + gained
            if stage.report:
                advance(len(numbers) * (stage.report[0] - step))
                step = stage.report[0]
                if self._callback is not None:
                    self._callback(*stage.report, record.of_periodic(chains.links))
            if stage.halfway:
                change = -mean_plaquette(record.of_periodic(chains.links))
                record.forget_warm_up()
            if stage.keeps:
                rows = record.periodic
                kept.append(chains.links_in_any_centre_sector(rows) if self._turns_centre else chains.links[rows])
                record.note_draw()
                if not drawn:
                    change = change + mean_plaquette(kept[0])
                drawn += 1

            finished = drawn == self.settings.draws
            if finished or time.monotonic() >= due or (kept and len(kept) * kept[0].nbytes >= _BYTES_PER_PIECE):
                yield piece(number, finished)
                kept = []
                due = time.monotonic() + seconds

    def _chains(self, numbers: range) -> Chains:
        batch, theory = replace(self.batch, first=numbers.start, size=len(numbers)), self._request.theory
        if self.settings.defect and self.settings.ladder:
            return tempering.Replicas.on_ladder(batch, theory, self.settings.defect, self.settings.ladder)
        return Chains.blank(batch, theory.action)

    def _begin(self, chains: Chains, numbers: range) -> None:
        given, replicas = self._request.start, chains.batch.size // len(numbers)
        if given is None or given.links is None:
            starts.begin(chains, self.settings.start, replicas)
        else:
            starts.begin(chains, given.links[numbers.start : numbers.stop], replicas)


def _total(counts: list[Tensor]) -> Tensor:
    return torch.stack(counts).sum(0)
