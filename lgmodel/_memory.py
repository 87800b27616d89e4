"""Refusing work that cannot fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import torch


def require(needed: int, device: torch.device, what: str, remedy: str) -> None:
    limit = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else _limit()
    if needed > limit:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB: {remedy}"
        )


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
