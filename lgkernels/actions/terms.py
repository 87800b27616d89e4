"""The value and the force of loops whose weights are tensors: their coefficients, or the weights of their links."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from lgkernels._torch_internals import constant_to_the_compiler
from lgkernels.geometry.loops import Loops, density_of, images, slope_of, without_backtracks
from lgkernels.geometry.paths import ONE, Hops, Path, hops_of
from lgkernels.groups import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.couplings import finite_coefficients
from lgkernels.ops.lines import spread_over, weighted_lines
from lgkernels.ops.matrix import trace

# (c₁, c₂, …), or one tensor of c₁ or of them all
Coefficients = tuple[float | Tensor, ...] | Tensor
Terms = tuple[tuple[Path, Coefficients], ...]


def value_of(terms: Terms, links: Tensor, link_weights: Tensor | None = None) -> Tensor:
    """The action at β = 1. Any `link_weights` have the axes of the lattice and D."""
    dims = int(links.shape[-3])
    by_term = [_paths_of(path, dims)[0] for path, _ in terms]
    loops = [hops for each in by_term for hops in each]
    of_unit, of_loop = (torch.stack(each, -1) for each in density_of(_powers(terms, links)))
    pairs = torch.cat([pad(of_unit, (0, of_loop.shape[1] - 1)), of_loop], 1)
    weights = _weighed(_for_each_path(pairs, by_term), link_weights, loops)
    weights = weights.reshape(*weights.shape[:-2], 1, 2 * len(loops), of_loop.shape[1])
    densities = trace(_sums(links, weights, [way for loop in loops for way in ((), loop)])).real
    return (densities.flatten(-dims - 1).sum(-1, dtype=torch.float64) / links.shape[-1]).to(densities.dtype)


def force_of(terms: Terms, links: Tensor, group: str, link_weights: Tensor | None = None) -> Tensor:
    """The force at β = 1."""
    dims, found = int(links.shape[-3]), group_named(checks.group(group, "links", links))
    by_term = [_paths_of(path, dims)[1] for path, _ in terms]
    loops = [hops for mu in range(dims) for each in by_term for hops in each[mu]]
    slopes = torch.stack(slope_of(_powers(terms, links)), -1) * (-found.norm / found.size)
    # Each direction has as many images of a loop.
    weights = _weighed(_for_each_path(slopes, [each[0] for each in by_term]).repeat(dims, 1), link_weights, loops)
    return from_anti_hermitian(_sums(links, weights.unflatten(-2, (dims, -1)), loops), found.name)


def _sums(links: Tensor, weights: Tensor, paths: Sequence[Hops]) -> Tensor:
    """`weighted_lines` with one output, for weights that lack some of the leading axes."""
    return weighted_lines(links, spread_over(links, weights, weights.shape[-3:]), paths, weights.shape[-3], False)


@constant_to_the_compiler
def _paths_of(path: Path, dims: int) -> tuple[tuple[Hops, ...], tuple[tuple[Hops, ...], ...]]:
    """A loop's images, and for each direction those that contain a link, turned so as to begin with it."""
    return _cached_paths(tuple(path), dims)


@lru_cache(maxsize=1024)
def _cached_paths(path: Path, dims: int) -> tuple[tuple[Hops, ...], tuple[tuple[Hops, ...], ...]]:
    loops = Loops(dims, tuple((ONE, hops) for hops in images(without_backtracks(hops_of(path)), dims)))
    return loops.hops, tuple(tuple(hops for _, hops in each) for each in loops.through_links)


def _powers(terms: Terms, links: Tensor) -> tuple[Tensor, ...]:
    """For each power, the coefficients of all terms."""

    def as_row(given: float | Tensor) -> Tensor:
        if isinstance(given, Tensor):
            return given.to(links.device, checks.REAL[links.dtype]).reshape(-1)
        return links.new_full((1,), given, dtype=checks.REAL[links.dtype])

    rows = [as_row(given) if isinstance(given, Tensor) else torch.cat([as_row(c) for c in given]) for _, given in terms]
    degree = max([len(row) for row in rows])
    return finite_coefficients(torch.stack([pad(row, (0, degree - len(row))) for row in rows])).unbind(1)


def _for_each_path(of_terms: Tensor, paths: Sequence[Sequence[Hops]]) -> Tensor:
    return torch.cat([row.expand(len(each), -1) for row, each in zip(of_terms, paths, strict=True)])


def _weighed(of_paths: Tensor, link_weights: Tensor | None, paths: Sequence[Hops]) -> Tensor:
    """Each path's row, times the product of any weights of its links from each site."""
    if link_weights is None:
        return of_paths
    numbers = torch.complex(link_weights, torch.zeros_like(link_weights))[..., None, None]
    return of_paths * _sums(numbers, numbers.new_ones((len(paths), 1, 1)), paths)[..., 0].real
