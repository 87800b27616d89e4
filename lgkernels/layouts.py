"""Conversions from and to other codes' conventions, gauge transformations and random links.

Ours are links `[*batch, *lattice, D, N, N]` and algebra coefficients of the T of `group_exp`. Everything
here is differentiable. A conversion that only moves axes may return a view.
"""

import math
import secrets
from collections.abc import Sequence

import torch
from torch import Tensor

from lgkernels._seeds import seeded_generator
from lgkernels.backends.reference import maps as _maps
from lgkernels.backends.reference.size2 import group as _quaternions
from lgkernels.groups import SIZES, group_named
from lgkernels.ops import checks
from lgkernels.ops.matrix import group_exp, group_log, matmul, unchecked_algebra_matrix, unchecked_algebra_part
from lgkernels.philox import start_normals

__all__ = [
    "from_angles",
    "from_anti_hermitian",
    "from_direction_first",
    "from_flat_sites",
    "from_hermitian",
    "from_quaternions",
    "from_real_pairs",
    "gauge_transform",
    "gauge_transform_field",
    "random_elements",
    "random_links",
    "to_angles",
    "to_anti_hermitian",
    "to_direction_first",
    "to_flat_sites",
    "to_hermitian",
    "to_quaternions",
    "to_real_pairs",
]


def to_direction_first(links: Tensor) -> Tensor:
    """Move the direction axis in front of the lattice: `[*batch, D, *lattice, N, N]`."""
    return links.movedim(-3, -3 - checks.links(links))


def from_direction_first(links: Tensor, dims: int | None = None) -> Tensor:
    """Our links, from `[*batch, D, *lattice, N, N]`. Give `dims` where the shape fits more than one D."""
    checks.matrices("links", links)
    fitting = [d for d in range(1, links.ndim - 2) if links.shape[-3 - d] == d and dims in (None, d)]
    if not fitting:
        raise ValueError(f"links has shape {tuple(links.shape)}, but needs [*batch, {dims or 'D'}, *lattice, N, N]")
    if len(fitting) > 1:
        raise ValueError(f"links has shape {tuple(links.shape)}, which fits any of {fitting} dimensions: give dims")
    return links.movedim(-3 - fitting[0], -3)


def to_flat_sites(links: Tensor, order: str = "C") -> Tensor:
    """Flatten the lattice: `[*batch, sites, D, N, N]`.

    The last coordinate runs fastest in order "C", and the first in order "F".
    """
    dims = checks.links(links)
    return _in_order(links, dims, order).flatten(-3 - dims, -4)


def from_flat_sites(links: Tensor, lattice: Sequence[int], order: str = "C") -> Tensor:
    """The inverse of `to_flat_sites`."""
    checks.matrices("links", links)
    needed = math.prod(lattice), len(lattice)
    if links.shape[-4:-2] != needed:
        axes = ", ".join(map(str, (*needed, *links.shape[-2:])))
        raise ValueError(f"links has shape {tuple(links.shape)}, but needs [*batch, {axes}]")
    return _in_order(links.unflatten(-4, tuple(lattice)[:: -1 if order == "F" else 1]), len(lattice), order)


def to_real_pairs(m: Tensor) -> Tensor:
    """Complex matrices as real tensors, `[..., N, N, (real, imaginary)]`."""
    checks.matrices("m", m)
    return torch.stack((m.real, m.imag), -1)


def from_real_pairs(pairs: Tensor) -> Tensor:
    """Complex matrices, from `[..., N, N, (real, imaginary)]`."""
    _check_reals("pairs", pairs, *((size, size, 2) for size in SIZES))
    return torch.complex(pairs[..., 0], pairs[..., 1])


def to_angles(links: Tensor) -> Tensor:
    """The angles of U(1) links, `[*batch, *lattice, D]`, in (-π, π]."""
    checks.matrices("links", links)
    return group_log(links, checks.group("U1", "links", links))[..., 0]


def from_angles(angles: Tensor) -> Tensor:
    """The U(1) links exp(i·angles), `[*batch, *lattice, D, 1, 1]`."""
    checks.tensor("angles", angles, (torch.float32, torch.float64))
    return group_exp(angles[..., None])


def to_quaternions(u: Tensor) -> Tensor:
    """The quaternions `[..., 4]` with u = q₀ + i q·σ. Only SU(2) matrices and their real multiples have that form."""
    checks.matrices("u", u)
    checks.group("SU2", "u", u)
    s, v = _quaternions.to_quaternion(u)
    return torch.cat((s[..., None], v), -1)


def from_quaternions(q: Tensor) -> Tensor:
    """q₀ + i q·σ, from `[..., 4]`."""
    _check_reals("q", q, (4,))
    return _quaternions.from_quaternion(q[..., 0], q[..., 1:])


def to_anti_hermitian(x: Tensor) -> Tensor:
    """i x·T, from algebra coefficients."""
    checks.algebra("x", x)
    return unchecked_algebra_matrix(x, False)


def from_anti_hermitian(m: Tensor, group: str) -> Tensor:
    """The `x` for which i x·T is the anti-Hermitian part of `m`, without its trace for SU(N)."""
    checks.matrices("m", m)
    return unchecked_algebra_part(m, False, checks.group(group, "m", m))


def to_hermitian(x: Tensor) -> Tensor:
    """x·T, from algebra coefficients."""
    checks.algebra("x", x)
    return unchecked_algebra_matrix(x, True)


def from_hermitian(m: Tensor, group: str) -> Tensor:
    """The `x` for which x·T is the Hermitian part of `m`, without its trace for SU(N)."""
    checks.matrices("m", m)
    return unchecked_algebra_part(m, True, checks.group(group, "m", m))


def gauge_transform(links: Tensor, omega: Tensor) -> Tensor:
    """Ω(x) U_μ(x) Ω(x + μ)†, for `omega` `[*batch, *lattice, N, N]`."""
    dims = checks.links(links)
    checks.matrices("omega", omega, like=links)
    lattice = tuple(links.shape[-3 - dims : -3])
    if omega.shape[-2 - dims : -2] != lattice:
        raise ValueError(
            f"omega has shape {tuple(omega.shape)}, but needs [*batch, *lattice, N, N] on the lattice {lattice}"
        )
    ahead = torch.stack([omega.roll(-1, mu - dims - 2) for mu in range(dims)], -3)
    return matmul(matmul(omega.unsqueeze(-3), links), ahead.mH)


def gauge_transform_field(field: Tensor, omega: Tensor) -> Tensor:
    """Ω(x) W(x) Ω(x)†, for `field` `[*batch, *lattice, channels, N, N]`."""
    checks.matrices("field", field)
    checks.matrices("omega", omega, like=field)
    omega, field = checks.broadcast("omega, with a channel axis,", omega.unsqueeze(-3), "field", field, 2)
    return matmul(matmul(omega, field), omega.mH)


def random_elements(
    shape: Sequence[int],
    group: str,
    *,
    seed: int | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Haar-random group elements `[*shape, N, N]`. A seed gives the same ones on every device."""
    gauge_group = group_named(group)
    if dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"dtype is {dtype}, but needs to be torch.complex64 or torch.complex128")
    generator = seeded_generator(secrets.randbits(63) if seed is None else seed)
    count = start_normals(gauge_group.size)
    normal = torch.randn((*shape, count + 2), generator=generator, dtype=torch.float64, device="cpu")
    turns = torch.atan2(normal[..., -2], normal[..., -1]) / (2 * math.pi)
    return _maps.haar(normal[..., :count], turns, gauge_group).to(device, dtype)


def random_links(
    lattice: Sequence[int],
    group: str,
    *,
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Haar-random links `[*batch, *lattice, D, N, N]`."""
    if not isinstance(lattice, Sequence) or not lattice or any(checks.count("an extent", n) < 2 for n in lattice):
        raise ValueError(f"lattice is {lattice!r}, but needs extents of at least 2, such as (16, 16)")
    batch = batch if isinstance(batch, Sequence) else (batch,)
    return random_elements((*batch, *lattice, len(lattice)), group, seed=seed, dtype=dtype, device=device)


def _in_order(links: Tensor, dims: int, order: str) -> Tensor:
    if order not in ("C", "F"):
        raise ValueError(f"order is {order!r}, but must be 'C' or 'F'")
    axes = tuple(range(-3 - dims, -3))
    return links.movedim(axes, axes[::-1]) if order == "F" else links


def _check_reals(name: str, value: Tensor, *endings: tuple[int, ...]) -> None:
    checks.tensor(name, value, (torch.float32, torch.float64))
    if all(value.shape[-len(axes) :] != axes for axes in endings):
        needed = " or ".join(f"[..., {', '.join(map(str, axes))}]" for axes in endings)
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {needed}")
