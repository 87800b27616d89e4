"""An ensemble's content, as every format reads and writes it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group
from lgmodel.sampling.settings import Settings

_LINKS_PER_READ = 2**18
_TOLERANCE = 1e-4
_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")


class Rows(Protocol):
    """Configurations that can be read a slice at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Tensor: ...


class Swaps(NamedTuple):
    """What tempering has recorded. The fields have the names of the datasets in a file."""

    replica: Tensor  # [configurations]: the replica that each came from
    swap_rates: Tensor  # [chains, rungs - 1]
    round_trips: Tensor  # [chains], of all replicas together

    @classmethod
    def zeros(cls, settings: Settings, chains: int) -> Self | None:
        """Room for the record of so many chains, if the run has a ladder."""
        if not settings.ladder:
            return None
        replica, round_trips = (
            torch.zeros(n, dtype=torch.int64, device="cpu") for n in (chains * settings.draws, chains)
        )
        return cls(
            replica, torch.zeros(chains, len(settings.ladder) - 1, dtype=torch.float64, device="cpu"), round_trips
        )

    def put(self, first_chain: int, part: "Swaps") -> None:
        """Copy the record of some finished chains into its place."""
        for whole, values in zip(self, part, strict=True):
            first = first_chain * len(whole) // len(self.round_trips)
            whole[first : first + len(values)] = values


class Stored(NamedTuple):
    """The links, and all that is known of them. Pickles hold these fields by their order, so add only at the end."""

    links: Rows
    settings: Settings
    chain: Tensor  # [configurations]
    acceptance: Tensor = _NOTHING  # [chains], NaN without Metropolis tests
    plaquette_change: Tensor = _NOTHING  # [chains], over the second half of thermalization
    warnings: tuple[str, ...] = ()  # about how the links were read
    log_weights: Tensor | None = None  # [configurations], in float64
    swaps: Swaps | None = None

    @property
    def log_weights_array(self) -> np.ndarray | None:
        return None if self.log_weights is None else self.log_weights.numpy()

    def batches(self, size: int | None = None) -> Iterator[Tensor]:
        size = size or rows_per_read(self.settings.lattice)
        return (self.links[first : first + size] for first in range(0, len(self.links), size))


def rows_per_read(lattice: tuple[int, ...]) -> int:
    return max(1, _LINKS_PER_READ // (torch.Size(lattice).numel() * len(lattice)))


def chain_starts(chain: Tensor) -> np.ndarray:
    """The row of each chain's first draw."""
    return np.append(0, np.flatnonzero(np.diff(chain.numpy())) + 1)


def lie_in(group: Group, links: Tensor) -> bool:
    return _distance(links, group) < _TOLERANCE


def check_in_group(links: Tensor, group: Group) -> None:
    if not (distance := _distance(links, group)) < _TOLERANCE:
        raise ValueError(f"its links are not in the group {group}: one lies {distance:.2g} away from it")


def _distance(links: Tensor, group: Group) -> float:
    parts = links.flatten(0, -3).split(_LINKS_PER_READ // 4)
    distances = [torch.view_as_real(lgkernels.project(part, group.name) - part).abs().max().item() for part in parts]
    return float(np.max(distances))
