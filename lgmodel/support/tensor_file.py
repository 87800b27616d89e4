"""Models and checkpoints: safetensors, with the settings, a format version and a checksum as JSON in the metadata."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from lgmodel.support.atomic import replacing

FORMAT_VERSION = 4
_KEY = "lgmodel"
_DTYPES = (
    *(torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.complex64),
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool),
)


def write(path: Path, settings: dict[str, Any], tensors: dict[str, Tensor], version: int = 1) -> None:
    """Write the file in one step. `version` is the oldest format that can hold its content."""
    # safetensors refuses tensors that share their memory, as tied weights do.
    tensors = {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    header = {"format_version": version, "settings": settings, "sha256": checksum(settings, tensors)}
    with replacing(path) as file:
        file.write(safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    damaged = f"{path} is damaged, or is not a {kind} file"
    try:
        # Tensors that were mapped into memory would change with their file.
        with torch.device("cpu"):
            tensors = safetensors.torch.load(path.read_bytes())
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{damaged}: {error}") from None
    if _KEY not in metadata:
        raise ValueError(f"{damaged}: it has no lgmodel settings")
    try:
        header = json.loads(metadata[_KEY])
        newer = header["format_version"] > FORMAT_VERSION
        intact = newer or header["sha256"] == checksum(header["settings"], tensors)
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{damaged}: its settings cannot be read") from None
    if newer:
        raise ValueError(
            f"{path} has format version {header['format_version']}, and this release reads up to {FORMAT_VERSION}: "
            "upgrade lgkernels"
        )
    if not intact:
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    return header["settings"], tensors


def can_hold(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype in _DTYPES


def checksum(settings: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].detach().cpu().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
