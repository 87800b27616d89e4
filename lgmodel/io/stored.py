"""An ensemble's content, as every format reads and writes it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import GROUPS
from lgmodel.settings import Settings

_LINKS_PER_READ = 2**18
_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")


class Rows(Protocol):
    """Configurations that can be read a slice at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Tensor: ...


class Stored(NamedTuple):
    links: Rows
    settings: Settings
    chain: Tensor  # [configurations]
    acceptance: Tensor = _NOTHING  # [chains], NaN without Metropolis tests
    plaquette_change: Tensor = _NOTHING  # [chains], over the second half of thermalization
    doubts: tuple[str, ...] = ()  # about how a file was read

    def batches(self, size: int | None = None) -> Iterator[Tensor]:
        size = size or rows_per_read(self.settings.lattice)
        return (self.links[first : first + size] for first in range(0, len(self.links), size))


def rows_per_read(lattice: tuple[int, ...]) -> int:
    return max(1, _LINKS_PER_READ // (torch.Size(lattice).numel() * len(lattice)))


def from_links(links: Tensor, group: str | None, beta: float | None = None) -> Stored:
    """Another code's configurations. Nothing says that they are independent, so they count as one chain."""
    lattice = tuple(links.shape[1:-3])
    if min(lattice) < 2 or len(lattice) < 2:
        raise ValueError(f"its lattice is {lattice}, but there must be two extents or more, each of at least 2")
    if not len(links):
        raise ValueError("it holds no configuration")
    parts = links.split(rows_per_read(lattice))
    if not group:
        fitting = (each for each in GROUPS.values() if each.size == links.shape[-1])
        special, general = (each.name for each in sorted(fitting, key=lambda each: each.dimension))
        group = special if all(_distance(part, special) < 1e-4 for part in parts) else general
    for part in parts:
        check_in_group(part, group)
    settings = Settings(group=group, lattice=lattice, dtype=str(links.dtype).removeprefix("torch."), beta=beta)
    return Stored(links, settings, torch.zeros(len(links), dtype=torch.int64, device="cpu"))


def check_in_group(links: Tensor, group: str) -> None:
    if not (distance := _distance(links, group)) < 1e-4:
        raise ValueError(f"its links are not in the group {group}: one lies {distance:.2g} away from it")


def _distance(links: Tensor, group: str) -> float:
    return torch.view_as_real(lgkernels.project(links, group) - links).abs().max().item()
