"""Bare arrays of links: .npy, .npz, .pt and other programs' HDF5. Nothing here unpickles code."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from lgkernels import layouts
from lgmodel import _memory
from lgmodel._checks import lattice_name
from lgmodel.io import binary, hdf5
from lgmodel.io.atomic import replacing
from lgmodel.io.stored import Stored

LAYOUTS = "direction-last", "direction-first"


def matches(start: bytes) -> bool:
    return start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"\x80\x02\x8a\n", hdf5.MAGIC))


def read(path: Path, start: bytes, lattice: tuple[int, ...] | None, layout: str | None) -> Tensor:
    """`[n, *lattice, D, 2, 2]`"""
    with _any_failure():
        array = _array(path, start)
        if not isinstance(array, Tensor):
            array = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
        array = array.detach().to_dense().resolve_conj()
    if array.is_floating_point() and array.element_size() >= 4:
        if array.shape[-1:] == (4,):
            array = layouts.from_quaternions(array)
        elif array.shape[-3:] == (2, 2, 2):
            array = layouts.from_real_pairs(array)
    if array.shape[-2:] == (3, 3) or array.shape[-3:] == (3, 3, 2):
        raise ValueError(binary.SU3)
    if array.dtype not in (torch.complex64, torch.complex128) or array.shape[-2:] != (2, 2):
        raise ValueError(f"it holds {array.dtype} of shape {tuple(array.shape)}, and no complex 2×2 matrices")
    return _in_our_order(array, lattice, layout).contiguous()


def write(path: Path, stored: Stored) -> None:
    lattice = stored.settings.lattice
    header = {"descr": np.dtype(stored.settings.dtype).str, "fortran_order": False}
    with replacing(path) as file:
        np.lib.format.write_array_header_1_0(
            file, header | {"shape": (len(stored.links), *lattice, len(lattice), 2, 2)}
        )
        for links in stored.batches():
            file.write(links.numpy(force=True).tobytes())


@contextmanager
def _any_failure() -> Iterator[None]:
    """The libraries meet a damaged file with all kinds of exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refusal as error:
        raise ValueError(error) from None
    except pickle.UnpicklingError:
        raise ValueError(
            "it is damaged, or holds Python objects, which could run code: save the tensor alone"
        ) from None
    except Exception as error:
        raise ValueError(f"it is truncated or damaged, or holds no plain array ({error})") from None


class _Refusal(Exception):
    pass


def _array(path: Path, start: bytes) -> Any:
    if start.startswith(b"\x93NUMPY"):
        # Mapping the file compares the header's claim with its size.
        return _fitting(np.load(path, mmap_mode="r"))
    if start.startswith(hdf5.MAGIC):
        with h5py.File(path, locking=False) as file:
            dataset = _links_among({name: item for name, item in file.items() if isinstance(item, h5py.Dataset)})
            hdf5.check_filled(dataset)
            return _fitting(dataset)[...]
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            _require(sum(member.file_size for member in archive.infolist()))
            if archive.testzip() is not None:
                raise _Refusal("it is damaged: its content does not match its checksum")
            if not any(name.endswith("data.pkl") for name in archive.namelist()):
                return _from_npz(archive)
    content = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(content, list | tuple):
        content = torch.stack([_fitting(item) for item in content])
    return _fitting(_links_among(content) if isinstance(content, Mapping) else content)


def _from_npz(archive: zipfile.ZipFile) -> np.ndarray:
    shapes = {}
    for member in archive.infolist():
        with archive.open(member) as file:
            newer = np.lib.format.read_magic(file) > (1, 0)
            shape, _, dtype = (np.lib.format.read_array_header_2_0 if newer else np.lib.format.read_array_header_1_0)(
                file
            )
        if math.prod(shape) * dtype.itemsize > member.file_size and not dtype.hasobject:
            raise _Refusal(f"it is truncated: {member.filename} should have the shape {shape}")
        shapes[member.filename.removesuffix(".npy")] = _Member(member, len(shape))
    with archive.open(_links_among(shapes).info) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


class _Member:
    def __init__(self, info: zipfile.ZipInfo, ndim: int) -> None:
        self.info, self.ndim = info, ndim


def _links_among(arrays: Mapping[str, Any]) -> Any:
    names = ["links"] if "links" in arrays else [name for name, a in arrays.items() if getattr(a, "ndim", 0) >= 4]
    if len(names) != 1:
        raise _Refusal(f"it holds {', '.join(map(repr, arrays)) or 'nothing'}: name the array of links 'links'")
    return arrays[names[0]]


def _fitting(array: Any) -> Any:
    _require(array.nbytes)
    return array


def _require(size: int) -> None:
    try:
        _memory.require(2 * size, torch.device("cpu"), "reading it", "split it into several files")
    except MemoryError as error:
        raise _Refusal(error) from None


def _in_our_order(array: Tensor, lattice: tuple[int, ...] | None, layout: str | None) -> Tensor:
    """The direction may come after the sites or before them. Only the right reading has a plaquette."""
    shape, last = tuple(array.shape), array.shape[-3] if array.ndim > 2 else 0
    found = [(LAYOUTS[0], array)] if 2 <= last <= array.ndim - 3 else []
    found += [(LAYOUTS[1], array.movedim(-3 - d, -3)) for d in range(2, array.ndim - 2) if shape[-3 - d] == d]
    readings = {}
    for name, links in found:
        extents = tuple(links.shape[-3 - links.shape[-3] : -3])
        if min(extents) >= 2 and lattice in (None, extents) and layout in (None, name):
            readings[name, extents] = links.reshape(-1, *links.shape[-3 - len(extents) :])
    if not readings:
        on = "" if lattice is None else f" on the lattice {lattice_name(lattice)}"
        raise ValueError(f"its shape {shape} is neither [n, *lattice, D, 2, 2] nor [n, D, *lattice, 2, 2]{on}")
    ordered = [links for links in readings.values() if len(readings) == 1 or _is_ordered(links)]
    # Three configurations in two dimensions also fit one in three, whose last extent would be an unlikely 2.
    if len(ordered) != 1 and (len(shape), shape[0], last) == (6, 3, 2) and min(shape[1:3]) > 2:
        return array
    if len(ordered) != 1:
        options = " or ".join(f"{name} on {lattice_name(extents)}" for name, extents in readings)
        raise ValueError(f"its axis order is ambiguous: {shape} may be {options}. Say which with --layout or --lattice")
    return ordered[0]


def _is_ordered(links: Tensor) -> bool:
    """Whether the plaquette lies more than 6σ above that of random links."""
    links, dims = links[:64], links.shape[-3]
    count = links.shape[:-3].numel() * dims * (dims - 1) / 2
    return count > 0 and binary.plaquette(links) > 6 * 0.5 / math.sqrt(count)
