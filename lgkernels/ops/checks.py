"""Checks of the ops' arguments. Kernels trust what passes here."""

import math
import operator
from collections.abc import Iterable, Sequence
from numbers import Real

import torch
from torch import Tensor

from lgkernels.geometry.paths import Path
from lgkernels.groups import BY_DIMENSION, SIZES, group_named

_COMPLEX = torch.complex64, torch.complex128
# torch.compile cannot trace `to_real`.
REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}
# What a network gives under autocast.
HALVES = torch.float16, torch.bfloat16
_LONGEST_PATH = 2**20
# The largest number of steps, channels and the like.
LARGEST_COUNT = 10**6
# In a list, a symbolic size is found too.
_ALGEBRA_LENGTHS = list(BY_DIMENSION)


def tensor(name: str, value: Tensor, dtypes: tuple[torch.dtype, ...], like: Tensor | None = None) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a torch.Tensor")
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} is a sparse or nested tensor, but must be an ordinary dense one")
    if value.dtype not in dtypes:
        reason = "" if like is None else f" to go with the other arguments' {like.dtype}"
        raise TypeError(f"{name} has dtype {value.dtype}, but needs {' or '.join(map(str, dtypes))}{reason}")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but needs to be on {like.device} with the other arguments")


def reals(name: str, value: Tensor, like: Tensor, shape: tuple[int, ...] | None = None) -> None:
    """Real numbers in the precision of the complex tensor `like`."""
    tensor(name, value, (REAL[like.dtype],), like)
    if shape is not None and value.shape != shape:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {tuple(shape)}")


def any_weights(name: str, value: Tensor, like: Tensor) -> None:
    """Real or complex numbers of any precision, on the device of `like`."""
    tensor(name, value, (getattr(value, "dtype", like.dtype),), like)


def layer_weight(name: str, value: Tensor, like: Tensor) -> Tensor:
    """A real or complex weight in the precision of `like`, to which one of half precision is raised."""
    if isinstance(value, Tensor) and value.dtype in HALVES:
        value = value.to(REAL[like.dtype])
    tensor(name, value, (REAL[like.dtype], like.dtype), like)
    return value


def channels(name: str, field: Tensor, count: int) -> None:
    if field.shape[-3:-2] != (count,):
        raise ValueError(f"{name} has shape {tuple(field.shape)}, but needs [..., {count}, N, N]")


def matrices(name: str, value: Tensor, like: Tensor | None = None) -> None:
    tensor(name, value, _COMPLEX if like is None else (like.dtype,), like)
    sizes, shape = SIZES if like is None else [like.shape[-1]], value.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] not in sizes:
        needed = " or ".join(f"[..., {size}, {size}]" for size in sizes)
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {needed}")


def group(value: str, name: str, m: Tensor) -> str:
    """The usual name of a group whose matrices have the size of `m`."""
    found = group_named(value)
    if m.shape[-1] != found.size:
        raise ValueError(f"{name} has shape {tuple(m.shape)}, but {found.name} needs [..., {found.size}, {found.size}]")
    return found.name


def algebra(name: str, value: Tensor) -> None:
    tensor(name, value, (torch.float32, torch.float64))
    if value.ndim == 0 or value.shape[-1] not in _ALGEBRA_LENGTHS:
        needed = " or ".join(f"[..., {length}] for {group.name}" for length, group in BY_DIMENSION.items())
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {needed}")


def links(value: Tensor, fewest_dims: int = 1) -> int:
    """Check the links, and return the lattice's number of dimensions."""
    matrices("links", value)
    shape = tuple(value.shape)
    if len(shape) < 4:
        raise ValueError(f"links has shape {shape}, but needs [*batch, *lattice, D, {shape[-1]}, {shape[-1]}]")
    dims = shape[-3]
    if dims > len(shape) - 3:
        raise ValueError(
            f"links has shape {shape}, which would be a {dims}-dimensional lattice. If the direction axis comes "
            "first, convert with lgkernels.layouts.from_direction_first(links)."
        )
    if dims < fewest_dims:
        raise ValueError(f"links has shape {shape}, with {dims} directions, but needs at least {fewest_dims}")
    if any(extent < 2 for extent in shape[-3 - dims : -3]):
        raise ValueError(f"links has shape {shape}, but every extent of the lattice must be at least 2")
    return dims


def lattice_dims(value: Tensor, group_name: str) -> int:
    """Check links of this group, and return the lattice's number of dimensions."""
    dims = links(value)
    group(group_name, "links", value)
    return dims


def field_on(links: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    """Check a field on these links, and return both broadcast to one batch shape."""
    matrices("field", field, links)
    inner = links.shape[-3] + 3
    lattice = tuple(links.shape[-inner:-3])
    if field.ndim < inner or field.shape[-inner:-3] != lattice:
        raise ValueError(
            f"field has shape {tuple(field.shape)}, but needs [*batch, *lattice, channels, N, N] "
            f"on the lattice {lattice}"
        )
    return broadcast("links", links, "field", field, inner)


def broadcast(first: str, a: Tensor, second: str, b: Tensor, inner: int) -> tuple[Tensor, Tensor]:
    """Expand all but the last `inner` axes to one shape."""
    if a.shape[:-inner] == b.shape[:-inner]:
        return a, b
    outer = max(a.ndim, b.ndim) - inner
    left, right = ((1,) * (outer + inner - t.ndim) + tuple(t.shape[:-inner]) for t in (a, b))
    if any(m != n and m != 1 and n != 1 for m, n in zip(left, right, strict=True)):
        raise ValueError(
            f"{first} has shape {tuple(a.shape)} and {second} {tuple(b.shape)}, but their batch axes must broadcast"
        )
    batch = [n if m == 1 else m for m, n in zip(left, right, strict=True)]
    return a.expand(*batch, *a.shape[-inner:]), b.expand(*batch, *b.shape[-inner:])


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    return len(shape) <= len(to) and all(m == 1 or m == n for m, n in zip(shape[::-1], to[::-1], strict=False))


def path(value: Iterable[tuple[int, int]], dims: int) -> Path:
    try:
        legs = tuple((operator.index(mu), operator.index(steps)) for mu, steps in value)
    except (TypeError, ValueError):
        raise TypeError(f"path is {value!r}, but needs pairs of integers, such as [(0, 1), (1, -2)]") from None
    for mu, _ in legs:
        if not 0 <= mu < dims:
            raise ValueError(f"path has the direction {mu}, but this lattice has directions 0 to {dims - 1}")
    length = sum([abs(steps) for _, steps in legs])
    if length > _LONGEST_PATH:
        raise ValueError(f"path has {length} steps, but may have at most {_LONGEST_PATH}")
    return legs


def paths(value: Iterable[Path], dims: int) -> list[Path]:
    if not isinstance(value, Iterable):
        raise TypeError(f"paths is {value!r}, but must be a list of paths")
    checked = [path(each, dims) for each in value]
    if not checked:
        raise ValueError("paths is empty, but needs at least one path")
    return checked


def count(name: str, value: int, lowest: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} is {value!r}, but must be an integer")
    if value < lowest:
        raise ValueError(f"{name} is {value}, but must be at least {lowest}")
    if value > LARGEST_COUNT:
        raise ValueError(f"{name} is {value}, but must be at most {LARGEST_COUNT:,}")
    return operator.index(value)


def scalar(name: str, value: float | Tensor, like: Tensor, lowest: float = -math.inf) -> float | Tensor:
    """A number, or a tensor of one number, which may then have a gradient."""
    if isinstance(value, Tensor):
        if value.numel() != 1 or value.is_complex():
            raise ValueError(
                f"{name} is a {value.dtype} tensor of shape {tuple(value.shape)}, but must be one real number"
            )
        return value.reshape(()).to(like.device, REAL[like.dtype])
    return number(name, value, lowest)


def number(name: str, value: float, lowest: float = -math.inf) -> float:
    if not isinstance(value, int | float | Real):
        raise TypeError(f"{name} is {value!r}, but must be a real number")
    if not (-math.inf < value < math.inf and value >= lowest):
        raise ValueError(
            f"{name} is {value}, but must be finite" + (f" and at least {lowest}" if lowest > -math.inf else "")
        )
    return float(value)


def choice(name: str, value: int, count: int) -> int:
    if not hasattr(value, "__index__"):
        raise TypeError(f"{name} is {value!r}, but must be an integer")
    if not 0 <= value < count:
        raise ValueError(f"{name} is {value}, but must be from 0 to {count - 1}")
    return operator.index(value)


def may_look_at(values: Tensor) -> bool:
    """Whether the values may be read. Reading waits for the device, which the capture of a CUDA graph forbids."""
    return not (values.is_cuda and torch.cuda.is_current_stream_capturing())
