"""The folder of an unfinished run. HDF5 does not survive a kill, so the work collects here.

Each piece is one file that appears whole or not at all. The record holds the settings: without it, the folder
holds nothing.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lgmodel.io.native import migrations
from lgmodel.io.stored import Stored, Swaps
from lgmodel.sampling.settings import Settings
from lgmodel.support import tensor_file
from lgmodel.support.atomic import target_of


class Piece(NamedTuple):
    """What a batch has drawn since its last piece, and all that it needs to go on."""

    chains: range
    stage: int  # how many stages are done
    step: int  # the counter of the noise
    drawn: int  # the draws of each chain so far, with these
    draws: Tensor  # [chains, draws, *lattice, D, N, N]
    accepted: Tensor  # [chains]
    plaquette_change: Tensor  # [chains]: from halfway to the first draw. Until then, minus the value at halfway.
    snapshot: Tensor | None  # the chains' state, or None at the end
    log_weights: Tensor | None = None  # [chains]: the sum so far, if the method has any
    swaps: Swaps | None = None  # of all draws so far, if the run has a ladder
    ladder_state: dict[str, Tensor] | None = None


class Record(NamedTuple):
    settings: Settings
    reused: int  # how many chains the finished file supplies
    replaces: bool  # whether the file that was there is to go
    proposals: int  # how many each chain makes: 0 if there are none, or if that is unknown.


def folder_of(path: Path) -> Path:
    """The folder of the run that writes `path`. For a symbolic link, it lies beside the target."""
    if record_file(earlier := migrations.folder_beside_link(path)).exists():
        return earlier
    return target_of(path).with_name(f"{target_of(path).name}.unfinished")


def record_file(folder: Path) -> Path:
    return folder / "run.safetensors"


def write_record(folder: Path, record: Record) -> None:
    version, settings = migrations.in_oldest_format(record.settings)
    tensor_file.write(record_file(folder), record._asdict() | {"settings": settings}, {}, version)


def read_record(folder: Path) -> Record:
    found = migrations.complete_run_record(tensor_file.read(record_file(folder), "checkpoint")[0])
    return Record(Settings.from_record(found.pop("settings")), **found)


def batches_in(folder: Path) -> dict[range, list[Path]]:
    """The files of each batch's pieces, by its chains. Both come in order."""
    found = defaultdict(list)
    for file in sorted(folder.glob("[0-9]*.safetensors")):
        found[range(*map(int, file.stem.split("-")[:2]))].append(file)
    return dict(found)


def is_finished(files: list[Path]) -> bool:
    return files[-1].stem.endswith("end")


def piece_file(folder: Path, piece: Piece) -> Path:
    stage = "end" if piece.snapshot is None else f"{piece.stage:012}"
    return folder / f"{piece.chains.start:010}-{piece.chains.stop:010}-{stage}.safetensors"


def write_piece(folder: Path, piece: Piece) -> None:
    counts = {"first": piece.chains.start, "stop": piece.chains.stop, "stage": piece.stage}
    counts |= {"step": piece.step, "drawn": piece.drawn}
    tensors = {"draws": torch.view_as_real(piece.draws), "accepted": piece.accepted}
    tensors |= {"plaquette_change": piece.plaquette_change}
    tensors |= {} if piece.snapshot is None else {"snapshot": piece.snapshot}
    tensors |= {} if piece.log_weights is None else {"log_weights": piece.log_weights}
    tensors |= {} if piece.swaps is None else piece.swaps._asdict()
    tensors |= {f"ladder/{name}": value for name, value in (piece.ladder_state or {}).items()}
    version = 3 if piece.swaps else 1 if piece.log_weights is None else 2
    tensor_file.write(piece_file(folder, piece), counts, tensors, version)


def read_piece(file: Path) -> Piece:
    try:
        counts, tensors = tensor_file.read(file, "checkpoint")
    except ValueError as error:
        raise lost_batch(file, str(error)) from None
    return Piece(
        range(counts["first"], counts["stop"]),
        counts["stage"],
        counts["step"],
        counts["drawn"],
        torch.view_as_complex(tensors["draws"]),
        tensors["accepted"],
        tensors["plaquette_change"],
        tensors.get("snapshot"),
        tensors.get("log_weights"),
        Swaps(*(tensors[name] for name in Swaps._fields)) if "replica" in tensors else None,
        {name.removeprefix("ladder/"): value for name, value in tensors.items() if name.startswith("ladder/")} or None,
    )


def lost_batch(file: Path, cause: str) -> ValueError:
    return ValueError(f"{cause}. Delete the files {file.name[:21]}-* there, and their chains will run again")


def incomplete_batch(file: Path) -> ValueError:
    return lost_batch(file, f"pieces are missing from {file.parent}")


class _Links:
    def __init__(self, batches: dict[range, list[Path]], draws: int) -> None:
        self._batches, self._draws = batches, draws
        self._links_of = lru_cache(maxsize=1)(self._read)

    def __len__(self) -> int:
        return sum(map(len, self._batches)) * self._draws

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(len(self))
        first = 0
        parts = []
        for chains in self._batches:
            if start < (end := first + len(chains) * self._draws) and first < stop:
                parts.append(self._links_of(chains)[max(0, start - first) : stop - first])
            first = end
        return torch.cat(parts)

    def _read(self, chains: range) -> Tensor:
        parts = [draws for file in self._batches[chains] if (draws := read_piece(file).draws).numel()]
        if sum(part.shape[1] for part in parts) != self._draws:
            raise incomplete_batch(self._batches[chains][0])
        return torch.cat(parts, 1).flatten(0, 1)


def read(folder: Path) -> Stored:
    """The finished batches of the run in this folder. Without any, the draws of those that have come furthest."""
    settings, _, _, proposals = read_record(folder)
    begun = batches_in(folder)
    if not (batches := {chains: files for chains, files in begun.items() if is_finished(files)}):
        drawn = {chains: read_piece(files[-1]).drawn for chains, files in begun.items()}
        if not any(drawn.values()):
            raise ValueError(f"{folder} holds no configuration yet: the same command continues its run")
        settings, proposals = replace(settings, draws=max(drawn.values())), 0
        batches = {chains: files for chains, files in begun.items() if drawn[chains] == settings.draws}
    ends = (read_piece(files[-1]) for files in batches.values())
    results = [(end.accepted, end.plaquette_change, end.log_weights, end.swaps) for end in ends]
    accepted, change, weights, swaps = zip(*results, strict=True)
    draws = settings.draws
    chain = torch.tensor([k for chains in batches for k in chains], device="cpu").repeat_interleave(draws)
    acceptance = torch.cat(accepted).double() / (proposals or math.nan)
    log_weights = torch.cat(weights) if settings.has_weights else None
    all_swaps = Swaps(*map(torch.cat, zip(*swaps, strict=True))) if settings.ladder else None
    links = _Links(batches, draws)
    return Stored(links, settings, chain, acceptance, torch.cat(change), (), log_weights, all_swaps)
