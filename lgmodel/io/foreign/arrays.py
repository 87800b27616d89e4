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
from numpy.lib.recfunctions import structured_to_unstructured
from torch import Tensor

from lgkernels import layouts
from lgkernels.chains import GROUPS, Group
from lgmodel.io.foreign import conventions
from lgmodel.io.foreign.links import from_links, made_periodic
from lgmodel.io.native import hdf5
from lgmodel.io.native.hdf5_access import is_hdf5
from lgmodel.io.stored import Stored
from lgmodel.support import memory
from lgmodel.support.atomic import replacing

_STARTS = b"\x93NUMPY", b"PK\x03\x04", b"\x80\x02\x8a\n"
_NO_MATRICES = "and no complex matrices of up to 3×3"
_OBJECTS = "it holds Python objects, which could run code when they are loaded: save the links alone"


def matches(path: Path, start: bytes) -> bool:
    return start.startswith(_STARTS) or is_hdf5(path)


def read(path: Path, start: bytes, lattice: tuple[int, ...] | None, group: Group | None, layout: str | None) -> Stored:
    with _any_failure():
        array = _as_tensor(_array(path, start))
    array, has_quaternions = _as_matrices(array, group)
    links = conventions.in_our_order(array, lattice, layout).contiguous()
    return from_links(links if group == GROUPS["U3"] else made_periodic(links), group, from_quaternions=has_quaternions)


def _as_matrices(array: Tensor, group: Group | None) -> tuple[Tensor, bool]:
    """Turn the array into complex matrices, and tell whether it held quaternions."""
    squares = [(each.size, each.size) for each in GROUPS.values() if group != GROUPS["U1"] or each.size == 1]
    is_real = array.is_floating_point() and array.element_size() >= 4
    is_complex = array.dtype in (torch.complex64, torch.complex128)
    if is_complex and array.shape[-2:] in squares:
        return array, False
    if is_real and array.shape[-3:] in [(*square, 2) for square in squares]:
        return layouts.from_real_pairs(array), False
    if group == GROUPS["U1"] and (is_real or is_complex):
        return layouts.from_angles(array) if is_real else array[..., None, None], False
    if is_real and array.shape[-1:] == (4,):
        return layouts.from_quaternions(array), True
    raise ValueError(f"it holds {array.dtype} of shape {tuple(array.shape)}, {_NO_MATRICES}. For U(1), give --group U1")


def write(path: Path, stored: Stored) -> None:
    shape = len(stored.links), *stored.settings.group.links_shape(stored.settings.lattice)
    header = {"descr": np.dtype(stored.settings.record()["dtype"]).str, "fortran_order": False}
    with replacing(path) as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
        for links in stored.batches():
            file.write(links.numpy(force=True).tobytes())


@contextmanager
def _any_failure() -> Iterator[None]:
    """Turn the many kinds of exception with which the libraries meet a damaged file into one ValueError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refusal as error:
        raise ValueError(error) from None
    except Exception as error:
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            raise ValueError(_OBJECTS) from None
        if "Python objects in dtype" in str(error) or "allow_pickle" in str(error):
            raise ValueError(_OBJECTS) from None
        raise ValueError(f"it is truncated or damaged ({str(error).partition('. ')[0]})") from None


class _Refusal(Exception):
    pass


def _array(path: Path, start: bytes) -> Any:
    if start.startswith(b"\x93NUMPY"):
        # Mapping the file compares the header's claim with its size.
        return _fitting(np.load(path, mmap_mode="r"))
    if not start.startswith(_STARTS):
        return _from_hdf5(path)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            _require(sum(member.file_size for member in archive.infolist()))
            if archive.testzip() is not None:
                raise _Refusal("it is damaged: its content does not match its checksum")
            if not any(name.endswith("data.pkl") for name in archive.namelist()):
                return _from_npz(archive)
    content = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(content, list | tuple):
        if len(tensors := [item for item in content if getattr(item, "ndim", 0) >= 4]) == 0:
            raise _Refusal("it holds a list with no links in it")
        if len({item.shape for item in tensors}) > 1:
            raise _Refusal("it holds a list of tensors with different shapes: save the links alone")
        return torch.stack([_fitting(item) for item in tensors])
    content = _links_among(content) if isinstance(content, Mapping) else content
    if not isinstance(content, Tensor):
        raise _Refusal(f"it holds a {type(content).__name__}, and no tensor")
    return _fitting(content)


def _from_hdf5(path: Path) -> np.ndarray:
    """Read the links from another program's HDF5 file. It is opened by name, so that external links resolve."""
    try:
        file = h5py.File(path, locking=False)
    except OSError:
        # If the user has it open, the flags must be the same.
        file = h5py.File(path)
    with file:
        names = list(file)
        file.visit(names.append)
        dataset = _links_among({name: item for name in names if isinstance(item := file.get(name), h5py.Dataset)})
        try:
            hdf5.check_filled(dataset)
        except ValueError as error:
            raise _Refusal(error) from None
        filters = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(filters.get_filter(k)[0]) for k in range(filters.get_nfilters())):
            raise _Refusal("it is compressed by a filter that this HDF5 lacks: set HDF5_PLUGIN_PATH")
        return _fitting(dataset)[...]


def _as_tensor(array: Tensor | np.ndarray) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().to_dense().resolve_conj()
    if [name[0].lower() for name in array.dtype.names or ()] == ["r", "i"]:
        array = structured_to_unstructured(array)
    if array.dtype.kind not in "biufc" or array.real.itemsize > 8:
        raise _Refusal(f"it holds {array.dtype}, {_NO_MATRICES}")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))


def _from_npz(archive: zipfile.ZipFile) -> np.ndarray:
    shapes = {}
    for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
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
        memory.require(2 * size, torch.device("cpu"), "reading it", "split it into several files")
    except MemoryError as error:
        raise _Refusal(error) from None
