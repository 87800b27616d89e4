"""Conversions from and to other codes' conventions, gauge transformations and random links.

Ours are links `[*batch, *lattice, D, 2, 2]` and algebra coefficients of T = (σ1, σ2, σ3, 1)/2. Everything
here is differentiable. A conversion that only moves axes may return a view.
"""

import math
import secrets
from collections.abc import Sequence

import torch
from torch import Tensor

from lgkernels._seeds import seeded_generator
from lgkernels.backends.reference import group as _group
from lgkernels.groups import group_named
from lgkernels.ops import checks
from lgkernels.ops.matrix import matmul

__all__ = [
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
    "to_anti_hermitian",
    "to_direction_first",
    "to_flat_sites",
    "to_hermitian",
    "to_quaternions",
    "to_real_pairs",
]


def to_direction_first(links: Tensor) -> Tensor:
    """`[*batch, D, *lattice, 2, 2]`"""
    return links.movedim(-3, -3 - checks.links(links))


def from_direction_first(links: Tensor, dims: int | None = None) -> Tensor:
    """From `[*batch, D, *lattice, 2, 2]`. Give `dims` where the shape fits more than one D."""
    checks.matrices("links", links)
    fitting = [d for d in range(1, links.ndim - 2) if links.shape[-3 - d] == d and dims in (None, d)]
    if not fitting:
        raise ValueError(f"links has shape {tuple(links.shape)}, but needs [*batch, {dims or 'D'}, *lattice, 2, 2]")
    if len(fitting) > 1:
        raise ValueError(f"links has shape {tuple(links.shape)}, which fits any of {fitting} dimensions: give dims")
    return links.movedim(-3 - fitting[0], -3)


def to_flat_sites(links: Tensor, order: str = "C") -> Tensor:
    """`[*batch, sites, D, 2, 2]`. The last coordinate runs fastest in order "C", the first in order "F"."""
    dims = checks.links(links)
    return _in_order(links, dims, order).flatten(-3 - dims, -4)


def from_flat_sites(links: Tensor, lattice: Sequence[int], order: str = "C") -> Tensor:
    """The inverse of `to_flat_sites`."""
    checks.matrices("links", links)
    needed = math.prod(lattice), len(lattice)
    if links.shape[-4:-2] != needed:
        raise ValueError(f"links has shape {tuple(links.shape)}, but needs [*batch, {needed[0]}, {needed[1]}, 2, 2]")
    return _in_order(links.unflatten(-4, tuple(lattice)[:: -1 if order == "F" else 1]), len(lattice), order)


def to_real_pairs(m: Tensor) -> Tensor:
    """`[..., 2, 2, (real, imaginary)]`"""
    checks.matrices("m", m)
    return torch.stack((m.real, m.imag), -1)


def from_real_pairs(pairs: Tensor) -> Tensor:
    """From `[..., 2, 2, (real, imaginary)]`."""
    _check_reals("pairs", pairs, (2, 2, 2))
    return torch.complex(pairs[..., 0], pairs[..., 1])


def to_quaternions(u: Tensor) -> Tensor:
    """`[..., 4]` with u = q₀ + i q·σ. Only SU(2) matrices and their real multiples have that form."""
    checks.matrices("u", u)
    s, v = _group.to_quaternion(u)
    return torch.cat((s[..., None], v), -1)


def from_quaternions(q: Tensor) -> Tensor:
    """q₀ + i q·σ, from `[..., 4]`."""
    _check_reals("q", q, (4,))
    return _group.from_quaternion(q[..., 0], q[..., 1:])


def to_anti_hermitian(x: Tensor) -> Tensor:
    """i x·T, from algebra coefficients."""
    checks.algebra("x", x)
    m = _group.from_quaternion(torch.zeros_like(x[..., 0]), x[..., :3] / 2)
    return m if x.shape[-1] == 3 else m + 0.5j * x[..., 3, None, None] * torch.eye(2, dtype=x.dtype, device=x.device)


def from_anti_hermitian(m: Tensor, group: str) -> Tensor:
    """The `x` for which i x·T is the anti-Hermitian part of `m`, without its trace for "SU2"."""
    checks.matrices("m", m)
    return _group.to_algebra(m, group_named(group))


def to_hermitian(x: Tensor) -> Tensor:
    """x·T, from algebra coefficients."""
    return -1j * to_anti_hermitian(x)


def from_hermitian(m: Tensor, group: str) -> Tensor:
    """The `x` for which x·T is the Hermitian part of `m`, without its trace for "SU2"."""
    checks.matrices("m", m)
    return from_anti_hermitian(1j * m, group)


def gauge_transform(links: Tensor, omega: Tensor) -> Tensor:
    """Ω(x) U_μ(x) Ω(x + μ)†, for `omega` `[*batch, *lattice, 2, 2]`."""
    dims = checks.links(links)
    checks.matrices("omega", omega, like=links)
    lattice = tuple(links.shape[-3 - dims : -3])
    if omega.shape[-2 - dims : -2] != lattice:
        raise ValueError(
            f"omega has shape {tuple(omega.shape)}, but needs [*batch, *lattice, 2, 2] on the lattice {lattice}"
        )
    ahead = torch.stack([omega.roll(-1, mu - dims - 2) for mu in range(dims)], -3)
    return matmul(matmul(omega.unsqueeze(-3), links), ahead.mH)


def gauge_transform_field(field: Tensor, omega: Tensor) -> Tensor:
    """Ω(x) W(x) Ω(x)†, for `field` `[*batch, *lattice, channels, 2, 2]`."""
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
    """Haar-random group elements `[*shape, 2, 2]`. A seed gives the same ones on every device."""
    is_special = group_named(group).is_special
    if dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"dtype is {dtype}, but needs to be torch.complex64 or torch.complex128")
    generator = seeded_generator(secrets.randbits(63) if seed is None else seed)
    normal = torch.randn((*shape, 6), generator=generator, dtype=torch.float64, device="cpu")
    u = from_quaternions(torch.nn.functional.normalize(normal[..., :4], dim=-1))
    if not is_special:
        u = _group.with_phase(u, torch.atan2(normal[..., 4], normal[..., 5]))
    return u.to(device, dtype)


def random_links(
    lattice: Sequence[int],
    group: str,
    *,
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Haar-random links `[*batch, *lattice, D, 2, 2]`."""
    if not isinstance(lattice, Sequence) or not lattice or any(checks.count("an extent", n) < 2 for n in lattice):
        raise ValueError(f"lattice is {lattice!r}, but needs extents of at least 2, such as (16, 16)")
    batch = batch if isinstance(batch, Sequence) else (batch,)
    return random_elements((*batch, *lattice, len(lattice)), group, seed=seed, dtype=dtype, device=device)


def _in_order(links: Tensor, dims: int, order: str) -> Tensor:
    if order not in ("C", "F"):
        raise ValueError(f"order is {order!r}, but must be 'C' or 'F'")
    axes = tuple(range(-3 - dims, -3))
    return links.movedim(axes, axes[::-1]) if order == "F" else links


def _check_reals(name: str, value: Tensor, last_axes: tuple[int, ...]) -> None:
    checks.tensor(name, value, (torch.float32, torch.float64))
    if value.shape[-len(last_axes) :] != last_axes:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs [..., {', '.join(map(str, last_axes))}]")
