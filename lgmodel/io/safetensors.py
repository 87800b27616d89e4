"""The safetensors container: the length of a JSON header, that header, and then the tensors' bytes.

It is read and written here so that the shipped models load from a bare checkout, as `make gpu-check` needs.
"""

import json
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor

_DTYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "C64": torch.complex64,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
    "U8": torch.uint8,
    "BOOL": torch.bool,
}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


def can_hold(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype in _NAMES


def write(file: BinaryIO, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """Of contiguous CPU tensors. The widest numbers come first, which keeps all of them aligned."""
    ordered = sorted(tensors.items(), key=lambda item: (-item[1].itemsize, item[0]))
    entries, stop = {}, 0
    for name, tensor in ordered:
        start, stop = stop, stop + tensor.nbytes
        entries[name] = {"dtype": _NAMES[tensor.dtype], "shape": tensor.shape, "data_offsets": (start, stop)}
    header = json.dumps({"__metadata__": metadata} | entries).encode()
    header += b" " * (-len(header) % 8)
    file.write(len(header).to_bytes(8, "little") + header)
    for _, tensor in ordered:
        file.write(bytes_of(tensor))


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata."""
    size, tensors = path.stat().st_size, {}
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if 8 + length > size:
            raise ValueError("it ends within its header")
        try:
            entries = json.loads(file.read(length))
            metadata = dict(entries.pop("__metadata__", {}))
            shapes = {
                name: torch.empty(entry["shape"], dtype=_DTYPES[entry["dtype"]], device="meta")
                for name, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"])
            }
        except (ValueError, KeyError, TypeError, AttributeError, RuntimeError):
            raise ValueError("its header cannot be read") from None
        if 8 + length + sum(each.nbytes for each in shapes.values()) != size:
            raise ValueError("its length does not fit its header")
        for name, like in shapes.items():
            tensors[name] = torch.empty_like(like, device="cpu")
            file.readinto(bytes_of(tensors[name]))
    return tensors, metadata


def bytes_of(tensor: Tensor) -> memoryview:
    return tensor.flatten().view(torch.uint8).numpy().data
