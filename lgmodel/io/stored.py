"""An ensemble's content, as every format reads and writes it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import GROUPS
from lgmodel.io import conventions
from lgmodel.settings import Settings

_LINKS_PER_READ = 2**18
_TOLERANCE = 1e-4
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
    doubts: tuple[str, ...] = ()  # warnings about how it was read, which pickles of formats 1 and 2 may hold
    log_weights: Tensor | None = None  # [configurations], in float64

    def batches(self, size: int | None = None) -> Iterator[Tensor]:
        size = size or rows_per_read(self.settings.lattice)
        return (self.links[first : first + size] for first in range(0, len(self.links), size))


def rows_per_read(lattice: tuple[int, ...]) -> int:
    return max(1, _LINKS_PER_READ // (torch.Size(lattice).numel() * len(lattice)))


def chain_starts(chain: Tensor) -> np.ndarray:
    """The row of each chain's first draw."""
    return np.append(0, np.flatnonzero(np.diff(chain.numpy())) + 1)


def from_links(links: Tensor, group: str | None, beta: float | None = None, from_quaternions: bool = False) -> Stored:
    """Configurations from elsewhere. Nothing says that they are independent, so they count as one chain."""
    lattice = tuple(links.shape[1:-3])
    if min(lattice) < 2 or len(lattice) < 2:
        raise ValueError(f"its lattice is {lattice}, but there must be two extents or more, each of at least 2")
    if not len(links):
        raise ValueError("it holds no configuration")
    fitting = [each.name for each in GROUPS.values() if each.size == links.shape[-1]]
    if group and group not in fitting:
        raise ValueError(f"it holds {links.shape[-1]}×{links.shape[-1]} matrices, which are not those of {group}")
    if links.shape[-1] == 3 and group != "U3":
        _refuse_signs(links[0])
    # The special group comes first.
    if not group and len(fitting) > 1 and _distance(links, fitting[0]) < _TOLERANCE:
        group = fitting[0]
    else:
        check_in_group(links, group := group or fitting[-1])
    conventions.refuse_another(links, from_quaternions)
    settings = Settings(group=group, lattice=lattice, dtype=str(links.dtype).removeprefix("torch."), beta=beta)
    return Stored(links, settings, torch.zeros(len(links), dtype=torch.int64, device="cpu"))


def made_periodic(links: Tensor) -> Tensor:
    """Some codes keep the fermions' sign in the last links of a direction. For SU(3) it is undone, in place."""
    for mu in range(links.shape[-3]) if links.shape[-1] == 3 and len(links) else ():
        last = links.select(1 + mu, -1)[..., mu, :, :]
        if _distance(-last, "SU3") < _TOLERANCE:
            last.neg_()
    return links


def _refuse_signs(links: Tensor) -> None:
    """SU(3) links with such signs would pass for U(3)."""
    # The last sites hold the links across every boundary.
    signs = torch.linalg.det(links.flatten(0, -3)[-_LINKS_PER_READ // 64 :])
    if (signs**2 - 1).abs().max() < 1e-3 and signs.real.min() < 0:
        raise ValueError(
            "its links are SU(3) times signs, such as staggered phases or those of antiperiodic boundaries: remove them"
        )


def check_in_group(links: Tensor, group: str) -> None:
    if not (distance := _distance(links, group)) < _TOLERANCE:
        raise ValueError(f"its links are not in the group {group}: one lies {distance:.2g} away from it")


def _distance(links: Tensor, group: str) -> float:
    parts = links.flatten(0, -3).split(_LINKS_PER_READ // 4)
    distances = [torch.view_as_real(lgkernels.project(part, group) - part).abs().max().item() for part in parts]
    return float(np.max(distances))
