"""Our own ensemble files. docs/files.md gives the format."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import canonical_group
from lgmodel.io.atomic import replacing
from lgmodel.io.stored import Stored, check_in_group, rows_per_read
from lgmodel.settings import Settings

FORMAT_VERSION = 1
MAGIC = b"\x89HDF\r\n\x1a\n"
_BYTES_PER_CHUNK = 2**18
_PER_CHAIN = "chain_acceptance", "plaquette_change"


def unfinished_folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.unfinished")


class _Draft(io.FileIO):
    """HDF5 crashes if a write fails, as on a full disk. So it is never told, and `check` raises instead."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting_failure():
            while rest:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error


class Writer:
    def __init__(self, file: h5py.File, draft: _Draft, settings: Settings, count: int) -> None:
        shape, dtype = (*settings.lattice, len(settings.lattice), 2, 2), np.dtype(settings.dtype)
        chunk = min(count, max(1, _BYTES_PER_CHUNK // (math.prod(shape) * dtype.itemsize)))
        self._file, self._draft, self.rows_per_write = file, draft, rows_per_read(settings.lattice)
        self._links = file.create_dataset("links", (count, *shape), dtype, chunks=(chunk, *shape), fletcher32=True)
        attributes = asdict(settings) | {"format_version": FORMAT_VERSION, "lgkernels_version": lgkernels.__version__}
        attributes["schedule"] = settings.schedule and json.dumps(settings.schedule)
        attributes["seed"] = None if settings.seed is None else np.uint64(settings.seed)
        file.attrs.update({name: value for name, value in attributes.items() if value is not None})

    def put(self, first: int, links: Tensor) -> None:
        self._links[first : first + len(links)] = links.numpy(force=True)
        self._draft.check()

    def describe(self, chain: Tensor, acceptance: Tensor, plaquette_change: Tensor) -> None:
        for name, values in zip(("chain", *_PER_CHAIN), (chain, acceptance, plaquette_change), strict=True):
            if len(values):
                self._file.create_dataset(name, data=values.numpy(), fletcher32=True)
        if acceptance.mean().isfinite():
            self._file.attrs["acceptance"] = acceptance.mean().item()


@contextmanager
def writing(path: Path, settings: Settings, count: int, folder: Path | None = None) -> Iterator[Writer]:
    with replacing(path, folder) as opened, _Draft(opened.fileno(), "r+", closefd=False) as draft:
        # From format 1.10 on, HDF5 has checksums for its own structures.
        with h5py.File(draft, "w", libver=("v110", "v110")) as file:
            yield Writer(file, draft, settings, count)
        draft.check()


def write(path: Path, stored: Stored) -> None:
    with writing(path, stored.settings, len(stored.links)) as writer:
        for number, links in enumerate(stored.batches(writer.rows_per_write)):
            writer.put(number * writer.rows_per_write, links)
        writer.describe(stored.chain, stored.acceptance, stored.plaquette_change)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except (OSError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"cannot read {path}: it is truncated, damaged or no ensemble file ({error})") from None


class _Links:
    """The file stays open, so that an ensemble keeps its links when a later run replaces the file."""

    def __init__(self, path: Path, dataset: h5py.Dataset, group: str) -> None:
        self._path, self._dataset, self._group = path, dataset, group

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, rows: slice) -> Tensor:
        with _naming(self._path):
            links = torch.from_numpy(self._dataset[rows])
            check_in_group(links, self._group)
        return links


def is_ours(path: Path) -> bool:
    with _naming(path), h5py.File(path, locking=False) as file:
        return "format_version" in file.attrs


def read(path: Path) -> Stored:
    with _naming(path):
        file = h5py.File(path, locking=False)
        attributes = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
        if attributes["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {attributes['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}: upgrade lgkernels"
            )
        links, lattice = file["links"], tuple(attributes["lattice"])
        if links.shape[1:] != (*lattice, len(lattice), 2, 2) or links.dtype not in (np.complex64, np.complex128):
            raise ValueError(f"its links are {links.dtype} of shape {links.shape}, but its lattice is {lattice}")
        for dataset in file.values():
            check_filled(dataset)
        known = {field.name: attributes[field.name] for field in fields(Settings) if field.name in attributes}
        known |= {"group": canonical_group(known["group"]), "lattice": lattice, "dtype": links.dtype.name}
        settings = Settings(**known | {"schedule": json.loads(known.get("schedule", "null"))})
        chain = torch.from_numpy(file["chain"][:])
        if chain.shape != (len(links),):
            raise ValueError(f"it has {len(links)} configurations, but {len(chain)} chain numbers")
        per_chain = [torch.from_numpy(file[name][:]) for name in _PER_CHAIN if name in file]
    stored = Stored(_Links(path, links, settings.group), settings, chain, *per_chain)
    stored.links[:1]
    return stored


def check_filled(dataset: h5py.Dataset) -> None:
    """HDF5 reads what was never written as zeros, however much that is."""
    if isinstance(dataset, h5py.Dataset) and not dataset.compression and dataset.id.get_storage_size() < dataset.nbytes:
        raise ValueError(f"its {dataset.name[1:]} should take {dataset.nbytes:,} bytes, and the file holds fewer")
