"""A run on disk. HDF5 does not survive a kill, so the work collects in a folder beside the file.

Each piece is one file that appears whole or not at all. The ensemble's file is written from them at the end, and
it too appears in one step. `run.safetensors` holds the settings: without it, the folder holds nothing.
"""

import contextlib
import math
import shutil
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import filelock
import torch

from lgmodel.io import hdf5, tensor_file
from lgmodel.io.atomic import check_writable
from lgmodel.sampling.jobs import Piece
from lgmodel.settings import Settings, differences

SECONDS_PER_PIECE = 15.0


class Store:
    def __init__(self, path: Path) -> None:
        self.path, self._folder = path, hdf5.unfinished_folder(path)
        self._record = self._folder / "run.safetensors"
        self._lock = filelock.FileLock(self._folder / "lock", timeout=0)
        self._at_start: dict[range, list[Path]] | None = None

    def lock(self) -> None:
        if self.path.suffix.lower() in (".npy", ".npz", ".pt", ".nersc", ".ildg", ".lime"):
            raise ValueError(f"{self.path} would be an HDF5 file: name it .h5, and convert it afterwards")
        check_writable(self.path)
        self._folder.mkdir(exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise BlockingIOError(f"another run is writing {self.path}: wait for it, or choose another name") from None

    def unlock(self) -> None:
        if self._lock.is_locked:
            self._lock.release()
            if not self._record.exists():
                with contextlib.suppress(OSError):
                    (self._folder / "lock").unlink(missing_ok=True)
                    self._folder.rmdir()

    def earlier(self, force: bool) -> Settings | None:
        """The settings of the run that this one would continue."""
        if self._record.exists():
            return self._recorded()[0]
        return None if force or not self.path.exists() else self._finished()[0]

    def begin(self, settings: Settings, n: int, size: int, force: bool) -> list[range] | None:
        """The batches that are still to run, or None if the file is complete."""
        if self._record.exists():
            recorded, reused = self._recorded()
            try:
                self._require_same(recorded, settings, max([reused, *(r.stop for r in self._pieces())]), n)
            except FileExistsError:
                if not force:
                    raise
                self._record.unlink()
        if not self._record.exists():
            self._remove("*.safetensors")
            reused = 0
        if reused or (self.path.exists() and not force and not self._record.exists()):
            recorded, count = self._finished()
            self._require_same(recorded, settings, count, n)
            if count < reused:
                raise ValueError(f"{self.path} has shrunk since {self._folder} began to extend it: delete that folder")
            if count == n and not reused:
                return None
            reused = reused or count
        self._remove(".*")
        pieces = self._pieces()
        running = [chains for chains, files in pieces.items() if not files[-1].stem.endswith("end")]
        self._require_space(settings, n + n - reused - sum(len(chains) for chains in pieces))
        tensor_file.write(self._record, {"settings": asdict(settings), "reused": reused}, {})
        gaps = zip([reused, *(r.stop for r in pieces)], [*(r.start for r in pieces), n], strict=True)
        return running + [range(i, min(i + size, stop)) for start, stop in gaps for i in range(start, stop, size)]

    def last_piece(self, chains: range) -> Piece | None:
        """Where a batch stopped before this run."""
        if self._at_start is None:
            self._at_start = self._pieces()
        return _read(self._at_start[chains][-1]) if chains in self._at_start else None

    def save(self, piece: Piece, before: Piece | None) -> None:
        counts = {"first": piece.chains.start, "stop": piece.chains.stop, "stage": piece.stage}
        counts |= {"step": piece.step, "drawn": piece.drawn}
        tensors = {"draws": torch.view_as_real(piece.draws), "accepted": piece.accepted}
        tensors |= {"plaquette_change": piece.plaquette_change}
        tensor_file.write(
            self._name(piece), counts, tensors | ({} if piece.snapshot is None else {"snapshot": piece.snapshot})
        )
        if before is not None and not before.draws.numel():
            self._name(before).unlink(missing_ok=True)

    def finish(self, settings: Settings, n: int, proposals: int) -> None:
        reused = self._recorded()[1]
        with hdf5.writing(self.path, settings, n * settings.draws, self._folder) as writer:
            acceptance, change = torch.full((2, n), math.nan, dtype=torch.float64)
            written = torch.zeros(n, settings.draws, dtype=torch.bool)
            if reused:
                old = hdf5.read(self.path)
                for first in range(0, reused * settings.draws, writer.rows_per_write):
                    writer.put(first, old.links[first : min(first + writer.rows_per_write, reused * settings.draws)])
                acceptance[:reused], change[:reused] = old.acceptance[:reused], old.plaquette_change[:reused]
                written[:reused] = True
            for piece in self._all_pieces():
                chains, count = slice(piece.chains.start, piece.chains.stop), piece.draws.shape[1]
                if count == settings.draws:
                    writer.put(chains.start * count, piece.draws.flatten(0, 1))
                elif count:
                    for chain, draws in zip(piece.chains, piece.draws, strict=True):
                        writer.put(chain * settings.draws + piece.drawn - count, draws)
                written[chains, piece.drawn - count : piece.drawn] = True
                acceptance[chains], change[chains] = piece.accepted.double() / proposals, piece.plaquette_change
            if not written.all():
                raise ValueError(f"pieces are missing from {self._folder}: delete it, and run again")
            writer.describe(torch.arange(n).repeat_interleave(settings.draws), acceptance, change)
        self._record.unlink()
        self._remove("*.safetensors")

    def _require_same(self, recorded: Settings, wanted: Settings, count: int, n: int) -> None:
        found = list(differences(asdict(recorded), asdict(replace(wanted, default_schedule=recorded.default_schedule))))
        found += [f"n {count} there, and only {n} here"] * (count > n)
        if found:
            raise FileExistsError(
                f"{self.path} belongs to another run ({'; '.join(found)}): "
                "choose another name, or replace it with --force"
            )

    def _require_space(self, settings: Settings, chains: int) -> None:
        per_link = 4 * getattr(torch, settings.dtype).itemsize
        needed = chains * settings.draws * math.prod(settings.lattice) * len(settings.lattice) * per_link
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise OSError(
                f"finishing {self.path} takes {needed / 1e9:,.1f} GB of disk, and {free / 1e9:,.1f} GB are free: "
                "make room or lower n"
            )

    def _recorded(self) -> tuple[Settings, int]:
        """And how many chains the run takes over from the finished file."""
        record = tensor_file.read(self._record, "checkpoint")[0]
        return Settings(**record["settings"] | {"lattice": tuple(record["settings"]["lattice"])}), record["reused"]

    def _finished(self) -> tuple[Settings, int]:
        try:
            stored = hdf5.read(self.path)
        except ValueError as error:
            raise FileExistsError(f"{error}. Choose another name, or replace it with --force") from None
        return stored.settings, len(stored.links) // stored.settings.draws

    def _pieces(self) -> dict[range, list[Path]]:
        """In the order of chains, and then of stages."""
        found = defaultdict(list)
        for file in sorted(self._folder.glob("[0-9]*.safetensors")):
            found[range(*map(int, file.stem.split("-")[:2]))].append(file)
        return found

    def _all_pieces(self) -> Iterator[Piece]:
        return (_read(file) for files in self._pieces().values() for file in files)

    def _name(self, piece: Piece) -> Path:
        return (
            self._folder
            / f"{_stem(piece.chains)}-{'end' if piece.snapshot is None else f'{piece.stage:012}'}.safetensors"
        )

    def _remove(self, pattern: str) -> None:
        for file in self._folder.glob(pattern):
            file.unlink()


def _stem(chains: range) -> str:
    return f"{chains.start:010}-{chains.stop:010}"


def _read(file: Path) -> Piece:
    try:
        counts, tensors = tensor_file.read(file, "checkpoint")
    except ValueError as error:
        raise ValueError(
            f"{error}. Delete the files {file.name[:21]}-* there, and their chains will run again"
        ) from None
    return Piece(
        range(counts["first"], counts["stop"]),
        counts["stage"],
        counts["step"],
        counts["drawn"],
        torch.view_as_complex(tensors["draws"]),
        tensors["accepted"],
        tensors["plaquette_change"],
        tensors.get("snapshot"),
    )
