"""Our own ensemble files. docs/files.md gives the format."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group, group_named
from lgmodel.io.native import migrations
from lgmodel.io.native.hdf5_access import Source, creating, is_hdf5
from lgmodel.io.stored import Stored, Swaps, chain_starts, check_in_group, rows_per_read
from lgmodel.sampling.settings import Settings
from lgmodel.support.tensor_file import FORMAT_VERSION

_BYTES_PER_CHUNK = 2**18
_PER_CHAIN = "chain_acceptance", "plaquette_change"
_DATASETS = "links", "chain", *_PER_CHAIN


class Writer:
    def __init__(self, file: h5py.File, check: Callable[[], None], settings: Settings, count: int) -> None:
        version, record = migrations.in_oldest_format(settings)
        shape = settings.group.links_shape(settings.lattice)
        dtype = np.dtype(record["dtype"])
        chunk = min(count, max(1, _BYTES_PER_CHUNK // (math.prod(shape) * dtype.itemsize)))
        self._file = file
        self._check = check
        self.rows_per_write = rows_per_read(settings.lattice)
        self._links = file.create_dataset("links", (count, *shape), dtype, chunks=(chunk, *shape), fletcher32=True)
        attributes = record | {"format_version": version, "lgkernels_version": lgkernels.__version__}
        if settings.schedule:
            attributes["schedule"] = json.dumps(record["schedule"])
        if settings.seed is not None:
            attributes["seed"] = np.uint64(settings.seed)
        file.attrs.update(attributes)

    def put(self, first: int, links: Tensor) -> None:
        self._links[first : first + len(links)] = links.numpy(force=True)
        self._check()

    def put_all(self, stored: Stored) -> None:
        for number, links in enumerate(stored.batches(self.rows_per_write)):
            self.put(number * self.rows_per_write, links)

    def describe(
        self,
        chain: Tensor,
        acceptance: Tensor,
        plaquette_change: Tensor,
        log_weights: Tensor | None,
        swaps: Swaps | None,
    ) -> None:
        for name, values in zip(("chain", *_PER_CHAIN), (chain, acceptance, plaquette_change), strict=True):
            if len(values):
                self._file.create_dataset(name, data=values.numpy(), fletcher32=True)
        if log_weights is not None:
            self._file.create_dataset("log_weights", data=log_weights.numpy(), fletcher32=True)
        for name, values in swaps._asdict().items() if swaps else ():
            self._file.create_dataset(name, data=values.numpy(), fletcher32=True)
        if acceptance.mean().isfinite():
            self._file.attrs["acceptance"] = acceptance.mean().item()


@contextmanager
def writing(
    path: Path, settings: Settings, count: int, folder: Path | None = None, *, extends: bool = False
) -> Iterator[Writer]:
    """Write a file for `count` configurations. If it `extends` the one at `path`, the user's additions stay."""
    old = Source(path) if extends else None
    user_block = b""
    if old:
        with old.open() as earlier:
            user_block = old.head(earlier.userblock_size)
    with creating(path, folder, user_block) as (file, check):
        yield Writer(file, check, settings, count)
        if old:
            with old.open() as earlier:
                _copy_additions(earlier, file)


def _copy_additions(old: h5py.File, new: h5py.File) -> None:
    for name in old.keys() - new.keys():
        if isinstance(link := old.get(name, getlink=True), h5py.HardLink):
            old.copy(name, new, expand_refs=True)
        else:
            new[name] = link
    for place in "/", *(name for name in (*_DATASETS, "log_weights", *Swaps._fields) if name in old):
        theirs, ours = old[place].attrs, new[place].attrs
        for name in theirs.keys() - ours.keys():
            value, dtype = theirs[name], theirs.get_id(name).dtype
            # A reference is an address in the old file.
            ours.create(name, new[old[value].name].ref if type(value) is h5py.Reference else value, dtype=dtype)


def write(path: Path, stored: Stored) -> None:
    with writing(path, stored.settings, len(stored.links)) as writer:
        writer.put_all(stored)
        writer.describe(stored.chain, stored.acceptance, stored.plaquette_change, stored.log_weights, stored.swaps)


class _Links:
    """A file's links, which are read as they are needed."""

    def __init__(self, source: Source, group: Group, count: int) -> None:
        self._source, self._group, self._count, self._version = source, group, count, source.version
        self._first = self._read(slice(1))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: slice) -> Tensor:
        if (version := self._source.version) != self._version:
            if not torch.equal(self._read(slice(1)), self._first):
                raise ValueError(f"{self._source.path} has been overwritten since it was loaded: load it again")
            self._version = version
        return self._read(slice(*rows.indices(self._count)))

    def _read(self, rows: slice) -> Tensor:
        with self._source.open() as file:
            links = torch.from_numpy(file["links"][rows])
            check_in_group(links, self._group)
        return links


def is_ours(path: Path) -> bool:
    if not is_hdf5(path):
        return False
    with Source(path).open() as file:
        return "lgkernels_version" in file.attrs


def read(path: Path) -> Stored:
    source = Source(path)
    with source.open() as file:
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade lgkernels"
            )
        names = migrations.settings_in_format(version)
        known = {name: np.asarray(file.attrs[name]).tolist() for name in names if name in file.attrs}
        links, lattice = file["links"], tuple(known["lattice"])
        group = group_named(known["group"])
        if links.shape[1:] != group.links_shape(lattice) or links.dtype not in (np.complex64, np.complex128):
            raise ValueError(
                f"its links are {links.dtype} of shape {links.shape}, but it names {group.name} on {lattice}"
            )
        for name in file.keys() & _DATASETS:
            check_filled(file[name])
        known |= {"dtype": links.dtype.name, "schedule": json.loads(known.get("schedule", "null"))}
        settings = Settings.from_record(known)
        chain = torch.from_numpy(file["chain"][:])
        if chain.shape != (len(links),):
            raise ValueError(f"it has {len(links)} configurations, but {len(chain)} chain numbers")
        acceptance, change = (torch.from_numpy(file[name][:] if name in file else np.empty(0)) for name in _PER_CHAIN)
        log_weights = _log_weights(file, len(links)) if settings.has_weights else None
        swaps = _swaps(file, chain, len(settings.ladder)) if settings.ladder else None
    rows = _Links(source, settings.group, len(chain))
    return Stored(rows, settings, chain, acceptance, change, (), log_weights, swaps)


def _swaps(file: h5py.File, chain: Tensor, rungs: int) -> Swaps:
    chains = len(chain_starts(chain))
    for name, shape in zip(Swaps._fields, [(len(chain),), (chains, rungs - 1), (chains,)], strict=True):
        check_filled(file[name])
        if file[name].shape != shape:
            raise ValueError(f"its {name} has shape {file[name].shape}, but needs {shape}")
    return Swaps(*(torch.from_numpy(file[name][:]) for name in Swaps._fields))


def _log_weights(file: h5py.File, count: int) -> Tensor:
    check_filled(dataset := file["log_weights"])
    if dataset.shape != (count,) or not ((values := dataset[:].astype(float)) < math.inf).all():
        raise ValueError(f"its log_weights must be {count} numbers, none of them NaN or +inf")
    return torch.from_numpy(values)


def check_filled(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that was never fully written, which HDF5 would read as zeros."""
    if not (dataset.compression or dataset.is_virtual) and dataset.id.get_storage_size() < dataset.nbytes:
        raise ValueError(f"its {dataset.name[1:]} should take {dataset.nbytes:,} bytes, and the file holds fewer")
