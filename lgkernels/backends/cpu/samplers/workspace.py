"""The memory that threads work in while they take a block through a program."""

from functools import cached_property, lru_cache

import numpy as np

from lgkernels import philox
from lgkernels.backends.cpu.samplers.action import Links
from lgkernels.backends.cpu.samplers.program import Workspace
from lgkernels.backends.cpu.score.last_layer import LastLayer, arrange
from lgkernels.backends.cpu.score.network import ROWS_APART, Layers
from lgkernels.backends.cpu.simd.fields import Field, aligned_zeros, packed_field, weight_field
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Network, Score
from lgkernels.formulas.numbers.forms import link_length, parts_length
from lgkernels.geometry.loops import Loops
from lgkernels.groups import Group


class Workspaces:
    """Scratch fields for `blocks` blocks at once, allocated at first use. They live as long as this object."""

    def __init__(self, group: Group, action: Loops, sites: int, dtype: np.dtype, blocks: int, threads: int) -> None:
        self._group, self._action, self._dtype = group, action, dtype
        self._sites, self._near_rows = blocks * sites, threads * ROWS_APART
        self._arrays: dict[tuple[str, int], tuple[np.ndarray, Field]] = {}

    @cached_property
    def fields(self) -> Workspace:
        def field(name: str, channels: int, length: int) -> Field:
            return self._field(name, self._sites, channels, length)

        dims, link, algebra = self._action.dims, link_length(self._group), self._group.dimension
        return Workspace(
            drift=field("K(U)", dims, algebra),
            densities=field("S(U)", 1, 1),
            proposal=Links(field("V", dims, link), field("K(V)", dims, algebra), field("S(V)", 1, 1)),
            noise=field("noise", dims, 4 * philox.draws_for(algebra)),
            momenta=field("momenta", dims, algebra),
            log_ratios=field("log ratios", 1, 1),
        )

    @cached_property
    def pulls(self) -> Field:
        return self._field("pulls", self._sites, len(self._action.terms), self._group.dimension)

    def weights(self, score: Score) -> tuple[np.ndarray, np.ndarray, np.ndarray | LastLayer]:
        """The weights to pass to `layers`.

        The caller must keep them alive, since `layers` only takes their addresses.
        """
        first, last = _arranged(score.network, self._action.dims, self._dtype, self._group.size)
        return first, score.modulation.numpy(force=True).astype(self._dtype, "C"), last

    def layers(self, first: np.ndarray, modulation: np.ndarray, last: np.ndarray | LastLayer) -> Layers:
        length, near = parts_length(self._group), len(first) * (2 * self._action.dims + 1)
        halved = LastLayer(*map(weight_field, last)) if isinstance(last, LastLayer) else None
        return Layers(
            weight_field(first),
            weight_field(modulation),
            None if isinstance(last, LastLayer) else weight_field(last),
            halved,
            self._field("loops", self._sites, len(self._action.terms), length),
            self._field("hidden", self._sites, len(first), length),
            self._field("near plaquettes", self._near_rows, first.shape[2] - 1, length),
            self._field("near hidden", self._near_rows, near, 4 if halved else length),
        )

    def _field(self, name: str, sites: int, channels: int, length: int) -> Field:
        if (key := (name, channels)) not in self._arrays:
            array = aligned_zeros((sites, channels, length, lane_count(self._dtype)), self._dtype)
            self._arrays[key] = array, packed_field(array)
        return self._arrays[key][1]


@lru_cache(maxsize=4)
def _arranged(network: Network, dims: int, dtype: np.dtype, size: int) -> tuple[np.ndarray, np.ndarray | LastLayer]:
    first, last = (weights.numpy() for weights in fold_network(network, dims))
    return first.astype(dtype), arrange(last, dtype) if size == 2 else last.astype(dtype)
