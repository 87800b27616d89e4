"""Where a run's draws go: into memory, or into a file that a later call can continue."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

import torch

from lgmodel.ensembles.ensemble import Ensemble
from lgmodel.ensembles.loading import load
from lgmodel.io.stored import Stored, Swaps
from lgmodel.sampling.run import store
from lgmodel.sampling.run.jobs import Job
from lgmodel.sampling.settings import Settings
from lgmodel.support.ranks import Ranks


class InMemory(AbstractContextManager["InMemory"]):
    earlier: Settings | None = None

    def __init__(self, n: int, ranks: Ranks) -> None:
        self._n, self._ranks = n, ranks

    def __exit__(self, *error: object) -> None:
        """Nothing is held."""

    def check(self, asked: Settings) -> None:
        """No earlier run can be in the way."""

    def run(self, job: Job) -> Ensemble:
        n, batch, settings = self._n, job.batch, job.settings
        own = self._ranks.share([range(i, min(i + batch.size, n)) for i in range(0, n, batch.size)])
        links = torch.zeros((n, settings.draws, *batch.shape[1:]), dtype=batch.dtype, device=batch.device)
        accepted, change, log_weights = torch.zeros((3, n), dtype=torch.float64, device=batch.device)
        swaps = Swaps.zeros(settings, n)
        with job.progress(own) as advance:
            for chains in own:
                rows = slice(chains.start, chains.stop)
                for piece in job.run(chains, advance):
                    links[rows, piece.drawn - piece.draws.shape[1] : piece.drawn] = piece.draws
                    accepted[rows], change[rows] = piece.accepted, piece.plaquette_change
                    log_weights[rows] = 0 if piece.log_weights is None else piece.log_weights
                if swaps and piece.swaps:
                    swaps.put(chains.start, piece.swaps)
        # Each rank has zeros in the others' places.
        self._ranks.add_up([links])
        self._ranks.add_up([accepted, change, log_weights])
        if swaps:
            self._ranks.add_up(list(swaps))
        stored = Stored(
            links.flatten(0, 1),
            settings,
            store.chain_numbers(n, settings),
            acceptance=accepted.cpu() / job.plan.proposals,
            plaquette_change=change.cpu(),
            log_weights=log_weights.cpu() if settings.has_weights else None,
            swaps=swaps,
        )
        return Ensemble(stored)


class OnDisk(AbstractContextManager["OnDisk"]):
    """Every rank writes its own pieces, and the first does all else. Entering locks the file, and reads `earlier`."""

    earlier: Settings | None

    def __init__(self, n: int, ranks: Ranks, path: Path, force: bool) -> None:
        self._n = n
        self._ranks = ranks
        self._store = store.Store(path)
        self._force = force

    def __enter__(self) -> Self:
        try:
            self._ranks.from_first(self._store.lock)
            self.earlier = self._ranks.from_first(lambda: self._store.earlier(self._force))
        except BaseException:
            self._store.unlock()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._store.unlock()

    def check(self, asked: Settings) -> None:
        self._ranks.from_first(lambda: self._store.check(asked, self.earlier, self._n, self._force))

    def run(self, job: Job) -> Ensemble:
        disk, ranks, n = self._store, self._ranks, self._n
        left = ranks.from_first(lambda: disk.begin(job.settings, n, job.batch.size, job.plan.proposals, self._force))
        own = ranks.share(left or [])
        with job.progress(own) as advance:
            for chains in own:
                before = disk.last_piece(chains)
                for piece in job.run(chains, advance, before, store.SECONDS_PER_PIECE):
                    disk.save(piece, before)
                    before = piece
        ranks.wait_for_all()
        if left is not None:
            ranks.from_first(lambda: disk.finish(n))
        return load(disk.path)
