"""From configurations to a number for each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgmodel.analysis.exact import loop_sizes

# By name, a value for each configuration: the loops, "polyakov", and the charge "Q".
Series = dict[str, np.ndarray]


def sides(name: str) -> tuple[int, int] | None:
    """Of a loop or a Creutz ratio."""
    found = re.fullmatch(r"(?:W|creutz)([1-9]\d*)x([1-9]\d*)", name)
    return (int(found[1]), int(found[2])) if found else None


def creutz_loops(name: str) -> dict[str, int]:
    """The loops in a Creutz ratio, with the coefficients of their logarithms."""
    a, b = sides(name) or (0, 0)
    terms = (a, b, -1), (a - 1, b - 1, -1), (a - 1, b, 1), (a, b - 1, 1)
    return {f"W{i}x{j}": sign for i, j, sign in terms if i and j}


def choose(observables: Sequence[str] | str | None, group: str, lattice: tuple[int, ...]) -> list[str]:
    """Their usual spellings, without the loops that do not fit."""
    has_charge = group == "U2" and len(lattice) == 2
    if observables is None:
        return [*loop_sizes(lattice), *["chi_top"] * has_charge]
    given = re.split(r"[,\s]+", observables.strip(", ")) if isinstance(observables, str) else observables
    names = list(dict.fromkeys(re.sub(r"^w(?=\d)", "W", str(name).lower().replace("×", "x")) for name in given))
    for name in names:
        if name == "chi_top" and not has_charge:
            raise ValueError("chi_top is measured only for U2 in two dimensions")
        if not sides(name) and name not in ("chi_top", "polyakov", "abs_polyakov"):
            raise ValueError(
                f"unknown observable {name!r}: choose from W2x3, creutz2x2, polyakov, abs_polyakov, chi_top"
            )
    return [name for name in names if _planes(*sides(name) or (1, 1), lattice)]


def observe(batches: Iterable[Tensor], names: list[str]) -> Series:
    loops = dict.fromkeys(
        loop for name in names if sides(name) for loop in (creutz_loops(name) if name[0] == "c" else [name])
    )
    # Python's numbers: small tensors that outlive the batches would fragment the heap, by gigabytes for a large file.
    parts: dict[str, list[complex]] = defaultdict(list)
    for links in batches:
        for name in loops:
            parts[name] += wilson_loop(links, *sides(name) or (1, 1)).tolist()
        if "chi_top" in names:
            parts["Q"] += lgkernels.topological_charge(links).tolist()
        if "polyakov" in names or "abs_polyakov" in names:
            line = lgkernels.wilson_line(links, [(links.shape[-3] - 1, links.shape[-4])]).select(-3, 0)
            parts["polyakov"] += line.diagonal(dim1=-2, dim2=-1).flatten(1).cpu().to(torch.complex128).mean(1).tolist()
    return {name: np.array(values) for name, values in parts.items()}


def wilson_loop(links: Tensor, a: int, b: int) -> Tensor:
    """Re Tr / 2, averaged over each configuration's sites, and over the planes and orientations in which it fits."""
    means = []
    for mu, nu in _planes(a, b, tuple(links.shape[1:-3])):
        loops = lgkernels.wilson_line(links, [(mu, a), (nu, b), (mu, -a), (nu, -b)])
        means.append(loops.diagonal(dim1=-2, dim2=-1).real.flatten(1).cpu().mean(1, dtype=torch.float64))
    return torch.stack(means).mean(0)


def _planes(a: int, b: int, lattice: tuple[int, ...]) -> list[tuple[int, int]]:
    pairs = permutations(range(len(lattice)), 2)
    return [(mu, nu) for mu, nu in pairs if a <= lattice[mu] and b <= lattice[nu] and (a != b or mu < nu)]
