"""Telling the axis order of another code's array. A wrong order scrambles the links, so its mean plaquette is near
zero.

In a smooth gauge such as Landau's, a wrong order may even raise the plaquette. So only a far higher one counts.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import permutations, product

import torch
from torch import Tensor

import lgkernels
from lgkernels import layouts
from lgmodel.support.checks import lattice_name
from lgmodel.theory.plaquette import mean_plaquette, plaquette_count

LAYOUTS = "direction-last", "direction-first", "pyquda"
_LINKS_TRIED = 2**15
# In a random gauge, a wrong reading keeps at most a quarter of the plaquette.
_FAR_HIGHER = 2


def in_our_order(array: Tensor, lattice: tuple[int, ...] | None, layout: str | None) -> Tensor:
    """Rearrange an array into `[n, *lattice, D, N, N]`.

    Its direction may come after the sites or before them, the sites may be flat, and time may be slowest.
    """
    shape = tuple(array.shape)
    last = array.shape[-3] if array.ndim > 2 else 0
    found = [(LAYOUTS[0], array)] if 2 <= last <= array.ndim - 3 else []
    found += [(LAYOUTS[1], array.movedim(-3 - d, -3)) for d in range(2, array.ndim - 2) if shape[-3 - d] == d]
    found = [(name, links.reshape(-1, *links.shape[-3 - links.shape[-3] :])) for name, links in found]
    if layout == LAYOUTS[2]:
        found = [(layout, _sites_reversed(links)) for name, links in found if name == LAYOUTS[1] and links.ndim == 8]
    found = [(name, links) for name, links in found if layout in (None, name) and min(_extents(links)) >= 2]
    readings = {(name, _extents(links)): links for name, links in found if lattice in (None, _extents(links))}
    others = [other for _, links in found for other in _other_orders(links)] + _from_even_and_odd(array)
    if (links := _rearranged(others, list(readings.values()), lattice)) is not None:
        return links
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
    if layout is None and shape[-7:-6] == (4,) and shape[-1] == 3:
        _refuse_smooth_pyquda(array.movedim(-7, -3).reshape(-1, *shape[-6:-2], 4, 3, 3), lattice)
    if lattice is None and last == 2:
        _refuse_flat_sites(array.reshape(-1, *shape[-4:]), ordered[0])
    return ordered[0]


def refuse_another(links: Tensor, from_quaternions: bool = False) -> None:
    """Refuse links that make clearly more sense in another convention, and name that one."""
    links = _some(links)
    taken = abs(_plaquette(links))
    # Of equals, `max` keeps the first, which is the simplest.
    others = ((name, _plaquette(other)) for name, other in _other_readings(links, from_quaternions))
    name, best = max(others, key=lambda other: round(other[1], 4))
    if best > _FAR_HIGHER * taken + _margin(links):
        raise ValueError(
            f"it is in another convention, for its plaquette is {taken:.3f} as it stands, but {best:.3f} with {name}: "
            "convert it so"
        )


def refuse_wrong_extents(links: Tensor) -> None:
    """Refuse a lattice that scrambles a configuration from a file that names none, in which x runs fastest.

    The plaquettes of x and another direction are there only if that direction's neighbours lie the right way apart.
    """
    lattice, dims = _extents(links[None]), links.shape[-3]
    flat = links.permute(*reversed(range(dims)), -3, -2, -1)
    volume = math.prod(lattice)
    strides = [k for k in range(2, math.isqrt(volume) + 1) if volume % k == 0]
    sites = torch.arange(min(volume, _LINKS_TRIED // 8), device=links.device)

    def link(offset: int, mu: int) -> Tensor:
        return flat[torch.unravel_index((sites + offset) % volume, lattice[::-1])][:, mu]

    def plaquette(mu: int, stride: int) -> float:
        there, back = lgkernels.matmul(link(0, 0), link(1, mu)), lgkernels.matmul(link(0, mu), link(stride, 0))
        return (there * back.conj()).real.sum().item() / (len(sites) * links.shape[-1])

    for mu in range(1, dims):
        given = math.prod(lattice[:mu])
        best, stride = max((plaquette(mu, k), k) for k in {*strides, *(volume // k for k in strides)})
        if best > _FAR_HIGHER * abs(plaquette(mu, given)) + 5 * _scatter(links) / math.sqrt(len(sites)):
            raise ValueError(
                f"the lattice {lattice_name(lattice)} scrambles its links: their neighbours in direction {mu} lie "
                f"{stride} sites apart, and not {given}. Give the extents with x first and time last"
            )


def _rearranged(others: list[Tensor], as_they_stand: list[Tensor], lattice: tuple[int, ...] | None) -> Tensor | None:
    """The links, if their sites or directions are clearly in one of the other usual orders."""
    if not (others := [links for links in others if lattice in (None, _extents(links))]):
        return None
    best = reduce(lambda usual, other: other if _beats(other, _plaquette(usual)) else usual, others)
    if not _beats(best, max((abs(_plaquette(links)) for links in as_they_stand), default=0.0)):
        return None
    if lattice is None and len(extents := _extents(best)) == 2 and extents[0] != extents[1]:
        raise ValueError("its two directions are swapped against its axes: give --lattice, with time last")
    return best


def _other_orders(links: Tensor) -> Iterator[Tensor]:
    """The links with their sites reversed, or with time moved from the first axis or direction to the last."""
    dims = links.shape[-3]
    yield _sites_reversed(links)
    if dims > 2:
        yield links.movedim(1, dims)
    yield links.roll(-1, -3)


def _sites_reversed(links: Tensor) -> Tensor:
    return links.permute(0, *range(links.shape[-3], 0, -1), -3, -2, -1)


def _refuse_smooth_pyquda(links: Tensor, lattice: tuple[int, ...] | None) -> None:
    """Refuse SU(3) links with the direction first if the plaquette cannot tell which way their sites run."""
    other = _sites_reversed(links)
    if lattice in (None, _extents(other)) and _beats(other, 0.0) and not _beats(links, _plaquette(other)):
        raise ValueError(
            "its gauge is so smooth that the plaquette does not tell whether its sites are x, y, z, t or t, z, y, x: "
            "give --layout direction-first or --layout pyquda"
        )


def _from_even_and_odd(array: Tensor) -> list[Tensor]:
    """QUDA's own order, `[direction, parity, t, z, y, x/2, N, N]`, if the shape fits it."""
    if array.ndim != 8 or array.shape[:2] != (4, 2):
        return []
    is_odd = sum(torch.meshgrid(*map(torch.arange, array.shape[2:5]), indexing="ij")) % 2 == 1
    pairs = array.movedim(1, 5)
    pairs = torch.where(torch.as_tensor(is_odd, device=array.device)[..., None, None, None, None], pairs.flip(5), pairs)
    return [pairs.flatten(4, 5).permute(4, 3, 2, 1, 0, 5, 6)[None]]


def _other_readings(links: Tensor, from_quaternions: bool) -> Iterator[tuple[str, Tensor]]:
    dims = links.shape[-3]
    matrices = {"": links, "each matrix transposed or daggered": links.mT}
    if from_quaternions:
        moved = layouts.from_quaternions(layouts.to_quaternions(links).roll(1, -1))
        matrices |= {"the scalar last in each quaternion": moved, "the scalar last and the vector negated": moved.mH}
    usual = tuple(range(dims))
    orders = [usual] if _has_its_directions(links) else permutations(usual) if dims <= 4 else [usual, usual[::-1]]
    for order, (how, each) in product(orders, matrices.items()):
        reordered = f"the directions in the order {order}" if order != usual else ""
        if how or reordered:
            yield " and ".join(filter(None, (how, reordered))), each[..., list(order), :, :]
    for how, each in matrices.items():
        moved = torch.stack([each[..., mu, :, :].roll(-1, 1 + mu) for mu in usual], -3)
        yield " and ".join(filter(None, (how, "each link moved from its end to its start"))), moved


def _has_its_directions(links: Tensor) -> bool:
    """Whether every plane has a plaquette, which a wrong order of the directions would prevent."""
    planes = lgkernels.trace(lgkernels.plaquettes(links)).real.flatten(0, -2).mean(0) / links.shape[-1]
    return bool(planes.min() > _margin(links) * math.sqrt(len(planes)))


def _from_flat_sites(array: Tensor, lattice: tuple[int, ...]) -> Tensor:
    first, second = (layouts.from_flat_sites(array, lattice, order) for order in "CF")
    for one, other in (first, second), (second, first):
        if _beats(one, _plaquette(other)):
            return one
    raise ValueError("its sites are flat, in an order that its plaquette does not tell: reshape the array")


def _refuse_flat_sites(array: Tensor, taken: Tensor) -> None:
    """Refuse a two-dimensional `[n, sites, D, N, N]`, whose shape would pass for that of one lattice."""
    if _beats(taken, 0.0):
        return
    sites = array.shape[1]
    for extent, order in product((k for k in range(2, sites // 2 + 1) if sites % k == 0), "CF"):
        some = array[: max(1, _LINKS_TRIED // (2 * sites))]
        if _beats(layouts.from_flat_sites(some, lattice := (extent, sites // extent), order), 0.0):
            raise ValueError(f"its sites seem to be flat, those of {lattice_name(lattice)}: give its --lattice")


def _beats(links: Tensor, plaquette: float) -> bool:
    """Whether the links have a far higher mean plaquette than this."""
    return len(links) > 0 and _plaquette(links) > _FAR_HIGHER * abs(plaquette) + _margin(_some(links))


def _margin(links: Tensor) -> float:
    """Six times the scatter of the mean plaquette of random links."""
    return 6 * _scatter(links) / math.sqrt(len(links) * plaquette_count(_extents(links)))


def _scatter(links: Tensor) -> float:
    """The standard deviation of one random plaquette, or for U(2) a bound on it."""
    return {1: 0.5**0.5, 2: 0.5, 3: 18**-0.5}[links.shape[-1]]


def _extents(links: Tensor) -> tuple[int, ...]:
    return tuple(links.shape[1:-3])


def _some(links: Tensor) -> Tensor:
    """A corner of the first configurations. Cutting spoils the plaquettes at its faces, in every reading alike."""
    dims = links.shape[-3]
    links = links[:, *[slice(max(3, math.floor((_LINKS_TRIED / dims) ** (1 / dims))))] * dims]
    return links[: max(1, _LINKS_TRIED // links.shape[1:-2].numel())]


def _plaquette(links: Tensor) -> float:
    return mean_plaquette(_some(links)).mean().item()
