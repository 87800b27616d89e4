"""Refusing work that cannot fit in memory, and explaining it when memory runs out all the same."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import torch

# The words of torch's allocators, of the CUDA driver and of cuBLAS.
_EXHAUSTED = re.compile("out of memory|can't allocate memory|ALLOC_FAILED")


def require(needed: int, device: torch.device, what: str, remedy: str) -> None:
    if needed > (limit := available(device)):
        free = f" free on {device}" if device.type == "cuda" else ""
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB{free}: {remedy}"
        )


def available(device: torch.device) -> float:
    if device.type != "cuda":
        return _limit()
    # The driver counts torch's cache as taken.
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


@contextlib.contextmanager
def explained(remedy: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not _EXHAUSTED.search(str(error)):
            raise
        raise MemoryError(f"the device ran out of memory: {remedy}") from error


def _limit() -> float:
    """The machine's memory, or less where a container or a batch system says so."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _cgroup_limit_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(limits)


def _cgroup_limit_files() -> list[Path]:
    files = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                group = Path(path.lstrip("/"))
                files += [Path("/sys/fs/cgroup", controllers, level, name) for level in (group, *group.parents)]
    return files
