"""Models and checkpoints: safetensors, with the settings, a format version and a checksum as JSON in the metadata."""

import hashlib
import json
from pathlib import Path
from typing import Any

from torch import Tensor

from lgmodel.io import safetensors
from lgmodel.io.atomic import replacing

FORMAT_VERSION = 3
_KEY = "lgmodel"


def write(path: Path, settings: dict[str, Any], tensors: dict[str, Tensor], version: int = 1) -> None:
    """`version` is the oldest format that can hold them."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format_version": version, "settings": settings, "sha256": checksum(settings, tensors)}
    with replacing(path) as file:
        safetensors.write(file, tensors, {_KEY: json.dumps(header)})


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    damaged = f"{path} is damaged, or is not a {kind} file"
    try:
        tensors, metadata = safetensors.read(path)
    except ValueError as error:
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


def checksum(settings: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(safetensors.bytes_of(tensors[name].detach().cpu()))
    return digest.hexdigest()
