"""From configurations to a number for each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import permutations

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import group_named
from lgmodel._checks import lattice_name
from lgmodel.analysis.exact import loop_sizes

# By name, a value for each configuration: the loops, "polyakov", the charge "Q", and a "digest" of the links.
# A weighted ensemble adds "log_weights".
Series = dict[str, np.ndarray]

_ENTRIES_AT_ONCE = 2**22


def sides(name: str) -> tuple[int, int] | None:
    """Of a loop or a Creutz ratio."""
    found = re.fullmatch(r"(?:W|creutz)([1-9]\d*)x([1-9]\d*)", name)
    return (int(found[1]), int(found[2])) if found else None


def loops_in(name: str) -> dict[str, tuple[int, int, int]]:
    """By its series, each loop's sides and, in a Creutz ratio, the coefficient of its logarithm."""
    a, b = sides(name) or (0, 0)
    if not name.startswith("creutz"):
        return {name: (a, b, 1)} if a else {}
    terms = (a, b, -1), (a - 1, b - 1, -1), (a - 1, b, 1), (a, b - 1, 1)
    return {f"W{i}x{j} of {name}": (i, j, sign) for i, j, sign in terms if i and j}


def choose(
    observables: Sequence[str] | str | None, group: str, lattice: tuple[int, ...], has_weights: bool = False
) -> list[str]:
    """Their usual spellings, without the loops that do not fit."""
    has_charge = group_named(group).has_charge(len(lattice))

    def fits(name: str) -> bool:
        # Round a whole plane, commuting links cancel. That loop is 1, and its error would be mere rounding.
        can_cancel = group_named(group).size == 1 and name.startswith("W")
        return any(not can_cancel or sides(name) != (lattice[mu], lattice[nu]) for mu, nu in _planes(name, lattice))

    if observables is None:
        return [*filter(fits, loop_sizes(lattice)), *["chi_top"] * has_charge, *["log_z"] * has_weights]
    given = re.split(r"[,\s]+", observables.strip(", ")) if isinstance(observables, str) else observables
    names = list(dict.fromkeys(re.sub(r"^w(?=\d)", "W", str(name).lower().replace("×", "x")) for name in given))
    for name in names:
        if name == "chi_top" and not has_charge:
            raise ValueError("chi_top is measured only for U1, U2 and U3 in two dimensions")
        if name == "log_z" and not has_weights:
            raise ValueError("log_z needs an ensemble with weights: draw one by the method weighted-sde")
        if not sides(name) and name not in ("chi_top", "log_z", "polyakov", "abs_polyakov"):
            raise ValueError(
                f"unknown observable {name!r}: choose from W2x3, creutz2x2, polyakov, abs_polyakov, chi_top"
            )
    if names and not any(map(fits, names)):
        raise ValueError(f"none of {', '.join(names)} fits the lattice {lattice_name(lattice)}: choose smaller loops")
    return list(filter(fits, names))


def wraps(name: str, lattice: tuple[int, ...]) -> bool:
    """Whether a loop spans the lattice in every plane."""
    return not _fitting(name, tuple(extent - 1 for extent in lattice))


def _planes(name: str, lattice: tuple[int, ...]) -> list[tuple[int, int]]:
    """The directions of the two sides. A loop that spans the lattice is another quantity, so it is the last resort."""
    return _fitting(name, tuple(extent - 1 for extent in lattice)) or _fitting(name, lattice)


def _fitting(name: str, room: tuple[int, ...]) -> list[tuple[int, int]]:
    a, b = sides(name) or (1, 1)
    return [(mu, nu) for mu, nu in permutations(range(len(room)), 2) if a <= room[mu] and b <= room[nu]]


def observe(batches: Iterable[Tensor], names: list[str]) -> Series:
    # Python's numbers: small tensors that outlive the batches would fragment the heap, by gigabytes for a large file.
    parts: dict[str, list[complex]] = defaultdict(list)
    for links in batches:
        rectangle = cache(partial(_rectangle, links))
        for name in names:
            planes = _planes(name, tuple(links.shape[1:-3]))
            for key, (a, b, _) in loops_in(name).items():
                shapes = dict.fromkeys(tuple(sorted([(mu, a), (nu, b)])) for mu, nu in planes)
                parts[key] += torch.stack([rectangle(*shape) for shape in shapes]).mean(0).tolist()
        if "chi_top" in names:
            parts["Q"] += lgkernels.topological_charge(links).tolist()
        if "polyakov" in names or "abs_polyakov" in names:
            parts["polyakov"] += _polyakov(links).tolist()
        # The bits in single precision, so that a converted copy has the same.
        pieces = links.flatten(1).split(_ENTRIES_AT_ONCE, 1)
        parts["digest"] += torch.stack([x.to(torch.complex64).view(torch.int64).sum(1) for x in pieces]).sum(0).tolist()
    return {name: np.array(values) for name, values in parts.items()}


def _rectangle(links: Tensor, first: tuple[int, int], second: tuple[int, int]) -> Tensor:
    """Re Tr / N, averaged over each configuration's sites. A side is a direction and a length."""
    total = torch.zeros(len(links), dtype=torch.float64, device="cpu")
    for loops in _lines(links, [first, second, (first[0], -first[1]), (second[0], -second[1])]):
        total += loops.diagonal(dim1=-2, dim2=-1).real.flatten(1).cpu().sum(1, dtype=torch.float64)
    return total / links[0, ..., 0, 0, :].numel()


def _polyakov(links: Tensor) -> Tensor:
    slabs = _lines(links, [(links.shape[-3] - 1, links.shape[-4])])
    lines = torch.cat([each.select(-3, 0).clone() for each in slabs], 1)
    return lines.diagonal(dim1=-2, dim2=-1).flatten(1).cpu().to(torch.complex128).mean(1)


def _lines(links: Tensor, path: list[tuple[int, int]]) -> Iterator[Tensor]:
    """To save memory, a large lattice is cut into slabs across the first axis that the path does not follow."""
    axis = next((1 + mu for mu in range(links.shape[-3]) if mu not in dict(path)), None)
    slabs = min(links.shape[axis] // 2, links.numel() // _ENTRIES_AT_ONCE) if axis else 1
    return (lgkernels.wilson_line(slab, path) for slab in links.tensor_split(max(1, slabs), axis or 0))
