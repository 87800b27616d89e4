"""Which axes of another code's array are which. Only the right reading has a plaquette."""

import math
from collections.abc import Iterator
from itertools import product

from torch import Tensor

from lgkernels import layouts
from lgmodel._checks import lattice_name
from lgmodel.plaquette import mean_plaquette, plaquette_count

LAYOUTS = "direction-last", "direction-first"
_LINKS_TRIED = 2**18


def in_our_order(array: Tensor, lattice: tuple[int, ...] | None, layout: str | None) -> Tensor:
    """The direction may come after the sites or before them, and the sites may be flat."""
    shape, last = tuple(array.shape), array.shape[-3] if array.ndim > 2 else 0
    found = [(LAYOUTS[0], array)] if 2 <= last <= array.ndim - 3 else []
    found += [(LAYOUTS[1], array.movedim(-3 - d, -3)) for d in range(2, array.ndim - 2) if shape[-3 - d] == d]
    readings = {}
    for name, links in found:
        extents = tuple(links.shape[-3 - links.shape[-3] : -3])
        if min(extents) >= 2 and lattice in (None, extents) and layout in (None, name):
            readings[name, extents] = links.reshape(-1, *links.shape[-3 - len(extents) :])
    if not readings and lattice and shape[-4:-2] == (math.prod(lattice), len(lattice)):
        return _from_flat_sites(array.reshape(-1, *shape[-4:]), lattice)
    if not readings:
        on = ". For flat sites, give --lattice" if lattice is None else f" on the lattice {lattice_name(lattice)}"
        raise ValueError(f"its shape {shape} is neither [n, *lattice, D, N, N] nor [n, D, *lattice, N, N]{on}")
    ordered = [links for links in readings.values() if len(readings) == 1 or _beats(links, 0.0)]
    # Three configurations in two dimensions also fit one in three, whose last extent would be an unlikely 2.
    if len(ordered) != 1 and (len(shape), shape[0], last) == (6, 3, 2) and min(shape[1:3]) > 2:
        return array
    if len(ordered) != 1:
        options = " or ".join(f"{name} on {lattice_name(extents)}" for name, extents in readings)
        raise ValueError(f"its axis order is ambiguous: {shape} may be {options}. Say which with --layout or --lattice")
    if lattice is None and last == 2:
        _refuse_flat_sites(array.reshape(-1, *shape[-4:]), ordered[0])
    return ordered[0]


def doubts(links: Tensor, from_quaternions: bool) -> tuple[str, ...]:
    """A warning if the links make clearly more sense in another convention."""
    side = math.floor((_LINKS_TRIED / links.shape[-3]) ** (1 / links.shape[-3]))
    # Cutting a large lattice spoils the plaquettes of its faces, in every reading alike.
    links = _first(links[:, *[slice(max(2, side))] * links.shape[-3]])
    taken = abs(_plaquette(links))
    best = max(((_plaquette(other), name) for name, other in _other_readings(links, from_quaternions)))
    if not best[0] > taken + _margin(links):
        return ()
    return (f"its plaquette is {taken:.3f} as it stands, but {best[0]:.3f} with {best[1]}: convert the array",)


def _other_readings(links: Tensor, from_quaternions: bool) -> Iterator[tuple[str, Tensor]]:
    matrices = {"": links, "each matrix transposed or daggered": links.mT}
    if from_quaternions:
        moved = layouts.from_quaternions(layouts.to_quaternions(links).roll(1, -1))
        matrices |= {"the scalar last in each quaternion": moved, "the scalar last and the vector negated": moved.mH}
    for how, each in matrices.items():
        directions = {
            "": each,
            "the directions in reverse order": each.flip(-3),
            "the last direction first": each.roll(1, -3),
            "the first direction last": each.roll(-1, -3),
        }
        # In two dimensions the last three are one.
        for order, reading in list(directions.items())[: 2 if links.shape[-3] == 2 else None]:
            if how or order:
                yield " and ".join(filter(None, (how, order))), reading


def _from_flat_sites(array: Tensor, lattice: tuple[int, ...]) -> Tensor:
    first, second = (layouts.from_flat_sites(array, lattice, order) for order in "CF")
    for one, other in (first, second), (second, first):
        if _beats(one, _plaquette(other)):
            return one
    raise ValueError("its sites are flat, in an order that its plaquette does not tell: reshape the array")


def _refuse_flat_sites(array: Tensor, taken: Tensor) -> None:
    """In two dimensions, `[n, sites, D, N, N]` has the shape of one lattice."""
    if _beats(taken, 0.0):
        return
    sites, some = array.shape[1], _first(array)
    for extent, order in product((k for k in range(2, sites // 2 + 1) if sites % k == 0), "CF"):
        if _beats(layouts.from_flat_sites(some, lattice := (extent, sites // extent), order), 0.0):
            raise ValueError(f"its sites seem to be flat, those of {lattice_name(lattice)}: give its --lattice")


def _beats(links: Tensor, plaquette: float) -> bool:
    return len(links) > 0 and _plaquette(links) > plaquette + _margin(_first(links))


def _margin(links: Tensor) -> float:
    """Six times the scatter of the plaquette of random links, or at N = 3 more."""
    return 6 * (0.5 if links.shape[-1] > 1 else 0.5**0.5) / math.sqrt(len(links) * plaquette_count(links.shape[1:-3]))


def _first(links: Tensor) -> Tensor:
    return links[: max(1, _LINKS_TRIED // links.shape[1:-2].numel())]


def _plaquette(links: Tensor) -> float:
    return mean_plaquette(_first(links)).mean().item()
