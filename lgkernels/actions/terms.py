"""The value and the force of loops whose weights are tensors: their coefficients, or the weights of their links."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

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
    dims, by_term = links.shape[-3], [_paths_of(path, int(links.shape[-3]))[0] for path, _ in terms]
    loops, (of_unit, of_loop) = [hops for each in by_term for hops in each], density_of(_powers(terms, links))
    weights = torch.stack(
        [torch.nn.functional.pad(of_unit[0][:, None], (0, len(of_loop) - 1)), torch.stack(of_loop, -1)], 1
    )
    weights = _for_each_path(weights, by_term) * _products(link_weights, loops)[..., None, None]
    weights = weights.flatten(-3, -2).unsqueeze(-3)
    hops = [way for loop in loops for way in ((), loop)]
    densities = trace(weighted_lines(links, spread_over(links, weights, weights.shape[-3:]), hops, 1, False)).real
    return (densities.flatten(-dims - 1).sum(-1, dtype=torch.float64) / links.shape[-1]).to(densities.dtype)


def force_of(terms: Terms, links: Tensor, group: str, link_weights: Tensor | None = None) -> Tensor:
    """The force at β = 1."""
    dims, found = int(links.shape[-3]), group_named(checks.group(group, "links", links))
    by_term = [_paths_of(path, dims)[1] for path, _ in terms]
    hops = [way for mu in range(dims) for each in by_term for way in each[mu]]
    slopes = torch.stack(slope_of(_powers(terms, links)), -1) * (-found.norm / found.size)
    weights = _for_each_path(slopes, [each[0] for each in by_term]).repeat(dims, 1)
    weights = (weights * _products(link_weights, hops)[..., None]).unflatten(-2, (dims, -1))
    loops = weighted_lines(links, spread_over(links, weights, weights.shape[-3:]), hops, dims, False)
    return from_anti_hermitian(loops, found.name)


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
    return finite_coefficients(
        torch.stack([torch.nn.functional.pad(row, (0, degree - len(row))) for row in rows])
    ).unbind(1)


def _for_each_path(of_terms: Tensor, paths: Sequence[Sequence[Hops]]) -> Tensor:
    return torch.cat([row.expand(len(each), *row.shape) for row, each in zip(of_terms, paths, strict=True)])


def _products(link_weights: Tensor | None, paths: Sequence[Hops]) -> Tensor:
    """The product of the links' weights along each path from each site."""
    if link_weights is None:
        return torch.ones((), device="cpu")
    numbers = torch.complex(link_weights, torch.zeros_like(link_weights))[..., None, None]
    ones = spread_over(numbers, numbers.new_ones(()), (len(paths), 1, 1))
    return weighted_lines(numbers, ones, paths, len(paths), False)[..., 0, 0].real
