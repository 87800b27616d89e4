"""Some of an ensemble's configurations. Those of a file stay there."""

import operator
from dataclasses import replace
from typing import SupportsIndex

import numpy as np
import torch
from torch import Tensor

from lgmodel.io.stored import Rows, Stored, Swaps, chain_starts, rows_per_read

Index = slice | SupportsIndex | Tensor | np.ndarray | list[bool]


def selected(stored: Stored, index: Index | tuple[Index, Index]) -> Stored:
    starts = chain_starts(stored.chain)
    if not isinstance(index, tuple):
        rows = _rows(index, len(stored.chain), "configurations")
    elif len(index) == 2:
        chains = np.split(np.arange(len(stored.chain)), starts[1:])
        parts = [chains[k][_rows(index[1], len(chains[k]), "draws")] for k in _rows(index[0], len(chains), "chains")]
        rows = np.concatenate([np.arange(0), *parts])
    else:
        raise IndexError(f"an ensemble takes one index, or one for chains and one for draws, but not {len(index)}")
    if not len(rows):
        raise ValueError(f"the slice [{_spelled(index)}] is empty: there are {len(stored.chain):,} configurations")
    kept = np.unique(np.searchsorted(starts, rows, "right") - 1)
    acceptance, change = (x[kept] if len(x) == len(starts) else x for x in (stored.acceptance, stored.plaquette_change))
    links, settings, swaps = stored.links, stored.settings, stored.swaps
    gaps = np.diff(rows)[np.diff(stored.chain.numpy()[rows]) == 0]
    if settings.slowest_time and len(gaps):
        # This time counts draws, which may now lie further apart.
        settings = replace(settings, slowest_time=settings.slowest_time / float(gaps.mean()))
    if not isinstance(links, Tensor):
        links = _Selected(links, rows, rows_per_read(stored.settings.lattice))
    return stored._replace(
        links=links[index if isinstance(index, slice) else rows] if isinstance(links, Tensor) else links,
        settings=settings,
        chain=stored.chain[rows],
        acceptance=acceptance,
        plaquette_change=change,
        log_weights=None if stored.log_weights is None else stored.log_weights[rows],
        swaps=swaps and Swaps(swaps.replica[rows], swaps.swap_rates[kept], swaps.round_trips[kept]),
    )


def _rows(index: Index, count: int, what: str) -> np.ndarray:
    """The rows that an index picks. They come in order and once each, which the errors rely on."""
    if isinstance(index, slice):
        if index.step is not None and index.step < 1:
            raise ValueError(f"the slice [{_spelled(index)}] needs a positive step")
        return np.arange(count)[index]
    array = index.numpy(force=True) if isinstance(index, Tensor) else np.asarray(index)
    if array.ndim == 0 and array.dtype.kind in "iu":
        if not -count <= (row := operator.index(array)) < count:
            raise IndexError(f"the index is {row}, and there are {count:,} {what}")
        return np.array([row % count])
    if array.dtype != bool or array.ndim != 1:
        raise TypeError(f"an ensemble takes a slice, an integer or a mask of booleans, and not {index!r:.60}")
    if len(array) != count:
        raise IndexError(f"the mask has {len(array):,} entries, and there are {count:,} {what}")
    return np.flatnonzero(array)


def _spelled(index: Index | tuple[Index, Index]) -> str:
    if isinstance(index, tuple):
        return ", ".join(map(_spelled, index))
    if isinstance(index, slice):
        return ":".join("" if x is None else str(x) for x in (index.start, index.stop, index.step)).removesuffix(":")
    return "mask" if np.ndim(index) else str(index)  # type: ignore[arg-type]


class _Selected:
    def __init__(self, links: Rows, rows: np.ndarray, span: int) -> None:
        self._links, self._rows, self._span = links, rows, span

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, part: slice) -> Tensor:
        """Read the rows in spans of limited length, however far apart they lie."""
        rows = self._rows[part]
        runs = np.split(rows, np.flatnonzero(np.diff(rows // self._span)) + 1)
        return torch.cat([self._links[int(run[0]) : int(run[-1]) + 1][run - run[0]] for run in runs])
