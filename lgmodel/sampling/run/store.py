"""A run on disk: what it continues, what is left to do, and the file that it ends in, which appears in one step."""

import contextlib
import math
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from lgmodel.io import formats
from lgmodel.io.native import hdf5, unfinished
from lgmodel.io.native.hdf5_access import is_hdf5
from lgmodel.io.native.unfinished import Piece, Record
from lgmodel.io.stored import Stored, Swaps
from lgmodel.sampling.settings import Settings
from lgmodel.support.atomic import ANOTHER_NAME, check_writable, locked, target_of

SECONDS_PER_PIECE = 15.0


class Store:
    def __init__(self, path: Path) -> None:
        # A callback may change the working folder.
        self.path = path.absolute()
        self._folder = unfinished.folder_of(path.absolute())
        self._record_file = unfinished.record_file(self._folder)
        self._lock = contextlib.ExitStack()
        self._entered = False
        self._at_start: dict[range, list[Path]] | None = None

    def lock(self) -> None:
        if self.path.suffix.lower() in formats.OTHER_SUFFIXES:
            raise ValueError(f"{self.path} would be an HDF5 file: name it .h5, and convert it afterwards")
        check_writable(self.path)
        self._folder.mkdir(exist_ok=True)
        try:
            self._lock.enter_context(locked(self._folder / "lock"))
        except BlockingIOError:
            raise BlockingIOError(f"another run is writing {self.path}: wait for it, or choose another name") from None
        except (OSError, ImportError) as error:
            _warn(f"{self.path} cannot be locked ({error}): see to it that only one run writes it")
        self._entered = True

    def unlock(self) -> None:
        self._lock.close()
        if self._entered and not self._record_file.exists():
            with contextlib.suppress(OSError):
                (self._folder / "lock").unlink(missing_ok=True)
                self._folder.rmdir()

    def earlier(self, force: bool) -> Settings | None:
        """The settings of the run that this one would continue."""
        if record := self._record(force):
            return record.settings
        return None if force or not self.path.exists() else self._finished().settings

    def check(self, asked: Settings, earlier: Settings | None, n: int, force: bool) -> None:
        """Refuse at once what `begin` would refuse after the pilot run."""
        if earlier is None:
            self._require_space(asked, 2 * n)
        elif not force:
            seed = earlier.seed if asked.seed is None else asked.seed
            if found := earlier.differences(replace(asked, seed=seed, schedule=earlier.schedule)):
                raise self._another_run("; ".join(found))

    def begin(self, settings: Settings, n: int, size: int, proposals: int, force: bool) -> list[range] | None:
        """Record the run, and return the batches that are still to run, or None if the file is complete."""
        record = self._record(force)
        if record:
            count = max([record.reused, *(chains.stop for chains in unfinished.batches_in(self._folder))])
            if found := _differences(record.settings, settings, count, n):
                if not force:
                    raise self._another_run(found)
                record = None
        replaces = self.path.exists() and (record.replaces if record else force)
        reused = 0
        try:
            reused = len(old.links) // settings.draws if not replaces and (old := self._reusable(settings, n)) else 0
        except FileExistsError:
            if not force:
                raise
            replaces = True
        if record and reused < record.reused:
            _warn(f"{self.path} no longer has the {record.reused} chains that this run extends: they are drawn again")
        if record is None or reused == n:
            self._clear()
        if reused == n:
            return None
        self._remove(".*.draft")
        begun = self._batches_beyond(reused)
        self._require_space(settings, n + n - reused - sum(map(len, begun)))
        unfinished.write_record(self._folder, Record(settings, reused, replaces, proposals))
        running = [chains for chains, files in begun.items() if not unfinished.is_finished(files)]
        gaps = zip([reused, *(r.stop for r in begun)], [*(r.start for r in begun), n], strict=True)
        return running + [range(i, min(i + size, stop)) for start, stop in gaps for i in range(start, stop, size)]

    def last_piece(self, chains: range) -> Piece | None:
        """The piece at which an earlier call left this batch, or None."""
        if self._at_start is None:
            self._at_start = unfinished.batches_in(self._folder)
        return unfinished.read_piece(self._at_start[chains][-1]) if chains in self._at_start else None

    def save(self, piece: Piece, before: Piece | None) -> None:
        """Write a piece. The one `before` it is deleted if it holds no draws."""
        unfinished.write_piece(self._folder, piece)
        if before is not None and not before.draws.numel():
            unfinished.piece_file(self._folder, before).unlink(missing_ok=True)

    def finish(self, n: int) -> None:
        """Gather the pieces, and any chains of the earlier file, into the HDF5 file."""
        settings, reused, replaces, proposals = unfinished.read_record(self._folder)
        old = None if replaces else self._reusable(settings, n)
        if (count := len(old.links) // settings.draws if old else 0) < reused:
            raise FileNotFoundError(f"{self.path} has gone during the run: put it back, and give the same command")
        # A draft that a kill leaves in the folder goes with it. But it cannot move to another disk in one step.
        drafts = self._folder if self._folder.parent == target_of(self.path).parent else None
        with hdf5.writing(self.path, settings, n * settings.draws, drafts, extends=old is not None) as writer:
            acceptance, change, log_weights = torch.full((3, n), math.nan, dtype=torch.float64, device="cpu")
            swaps = Swaps.zeros(settings, n)
            if old:
                writer.put_all(old)
                if swaps and old.swaps:
                    swaps.put(0, old.swaps)
                acceptance[:count], change[:count] = old.acceptance, old.plaquette_change
                if old.log_weights is not None:
                    log_weights[:count] = old.log_weights
            for chains, files in self._batches_beyond(reused).items():
                last = _write_batch(writer, files, settings.draws)
                acceptance[chains.start : chains.stop] = last.accepted.double() / proposals
                change[chains.start : chains.stop] = last.plaquette_change
                count = _joined(count, chains)
                if last.log_weights is not None:
                    log_weights[chains.start : chains.stop] = last.log_weights
                if swaps and last.swaps:
                    swaps.put(chains.start, last.swaps)
            if count < n:
                raise ValueError(f"chain {count} is missing from {self._folder}: the same command draws it")
            writer.describe(
                chain_numbers(n, settings), acceptance, change, log_weights if settings.has_weights else None, swaps
            )
        self._clear()

    def _another_run(self, differences: str) -> FileExistsError:
        kept = f". Its finished batches can be loaded from {self._folder}" if self._record_file.exists() else ""
        return FileExistsError(f"{self.path} belongs to another run ({differences}): {ANOTHER_NAME}{kept}")

    def _record(self, force: bool) -> Record | None:
        try:
            return unfinished.read_record(self._folder) if self._record_file.exists() else None
        except ValueError:
            if force:
                return None
            raise

    def _finished(self) -> Stored:
        if not is_hdf5(self.path):
            raise FileExistsError(f"{self.path} is no HDF5 file: {ANOTHER_NAME}")
        try:
            if hdf5.is_ours(self.path):
                return hdf5.read(self.path)
        except ValueError as error:
            raise FileExistsError(f"{error}. It is left as it is") from None
        raise FileExistsError(f"{self.path} was written by another program: choose another name")

    def _reusable(self, settings: Settings, n: int) -> Stored | None:
        """The finished file, which must hold the first chains of this run."""
        if not self.path.exists():
            return None
        stored = self._finished()
        count = len(stored.links) // stored.settings.draws
        if found := _differences(stored.settings, settings, count, n):
            raise self._another_run(found)
        if not torch.equal(stored.chain, chain_numbers(count, settings)):
            raise FileExistsError(f"{self.path} lacks some chains of its run: choose another name")
        return stored

    def _batches_beyond(self, count: int) -> dict[range, list[Path]]:
        return {chains: files for chains, files in unfinished.batches_in(self._folder).items() if chains.stop > count}

    def _require_space(self, settings: Settings, chains: int) -> None:
        entries = math.prod(settings.group.links_shape(settings.lattice))
        needed = chains * settings.draws * entries * settings.dtype.itemsize
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise OSError(
                f"finishing {self.path} takes {needed / 1e9:,.1f} GB of disk, and {free / 1e9:,.1f} GB are free: "
                "make room or lower n"
            )

    def _clear(self) -> None:
        """Empty the folder. The record goes first, so that no later run takes up only some of the pieces."""
        self._record_file.unlink(missing_ok=True)
        self._remove("*.safetensors")
        self._remove(".*.draft")

    def _remove(self, pattern: str) -> None:
        for file in self._folder.glob(pattern):
            file.unlink()


def _write_batch(writer: hdf5.Writer, files: list[Path], draws: int) -> Piece:
    """Copy a batch's draws into the file, and return its last piece."""
    drawn = 0
    for piece in map(unfinished.read_piece, files):
        if (count := piece.draws.shape[1]) == draws:
            writer.put(piece.chains.start * draws, piece.draws.flatten(0, 1))
        elif count:
            for chain, links in zip(piece.chains, piece.draws, strict=True):
                writer.put(chain * draws + piece.drawn - count, links)
        drawn = _joined(drawn, range(piece.drawn - count, piece.drawn))
    if drawn < draws:
        raise unfinished.incomplete_batch(files[0])
    return piece


def _joined(count: int, more: range) -> int:
    """Extend `count` by `more`, if that leaves no gap in the numbers from 0 on."""
    return max(count, more.stop) if more.start <= count else count


def _differences(recorded: Settings, wanted: Settings, count: int, n: int) -> str:
    found = recorded.differences(wanted)
    if count > n:
        found.append(f"n {count} there, and only {n} here")
    return "; ".join(found)


def chain_numbers(n: int, settings: Settings) -> torch.Tensor:
    return torch.arange(n, device="cpu").repeat_interleave(settings.draws)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
