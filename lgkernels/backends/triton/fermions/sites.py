"""The fields of a pass at one block of a system's sites, and the hopping term there."""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.fermions import passes
from lgkernels.backends.triton.fields import (
    WARP,
    Field,
    Item,
    constants,
    field_of,
    index_of,
    load,
    segment_of,
    store,
    zero,
)
from lgkernels.backends.triton.runtime.tables import kept, on_device
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.geometry.even_odd import rows_of

# A thread's widest access. A packed item is cut into chunks of at most this size, so that a warp's access has no gaps.
_ACCESS_BYTES = 16
_ORDINARY, _HALF, _UNIFORM = map(tl.constexpr, (passes.ORDINARY, passes.HALF, passes.UNIFORM))
_SYSTEM, _CONFIGURATION = map(tl.constexpr, (passes.SYSTEM, passes.CONFIGURATION))


class Chunked(NamedTuple):
    """A `SiteField`, as a field with a channel for each chunk of its items."""

    field: Field
    chunks: tl.constexpr
    pieces: tl.constexpr
    layout: tl.constexpr
    owner: tl.constexpr


class Registers(NamedTuple):
    """An argument that only `options_for` reads. In double precision, ptxas would spill a few to fit more warps."""

    takes_any_registers: tl.constexpr


class Block(NamedTuple):
    """Where a program works."""

    system: tl.tensor
    configuration: tl.tensor
    rows: tl.tensor  # in the order of `even_odd`. Those past the end repeat the last.
    sites: tl.tensor  # the same, in an ordinary tensor
    volume: tl.tensor


@kept(most=32)
def tables_on(lattice: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Each row's site, and the rows `[hops, rows]` that its hops lead to."""
    rows = rows_of(lattice, 1)
    return on_device(rows.sites, device), on_device(rows.neighbours.T, device)


def site_field(lattice: tuple[int, ...], form: passes.Form, copies: int, device: torch.device) -> passes.SiteField:
    rows = copies * math.prod(lattice) // (2 if form.layout == passes.HALF else 1)
    return passes.SiteField(
        torch.empty((rows + -rows % WARP.value) * form.length, dtype=form.dtype, device=device), form
    )


def chunked(field: passes.SiteField) -> Chunked:
    data, form = field
    if form.layout == passes.ORDINARY:
        return Chunked(field_of(data), *constants(form.pieces, form.pieces, form.layout, form.owner))
    width = math.gcd(form.length // form.pieces, _ACCESS_BYTES // form.dtype.itemsize)
    segment = segment_of(data, False, width, is_sorted=True)
    return Chunked((segment,), *constants(form.length // width, form.pieces, form.layout, form.owner))


@triton.jit
def _row_in(of: Chunked, block: Block, rows: tl.tensor) -> tl.tensor:
    """The row among all copies of the field."""
    if of.layout == _HALF:
        count = block.volume // 2
        own = tl.where(rows < count, rows, rows - count)
    else:
        count = block.volume
        own = block.sites if of.layout == _ORDINARY else rows
    if of.owner == _SYSTEM:
        own += block.system * count
    elif of.owner == _CONFIGURATION:
        own += block.configuration * count
    return own


@triton.jit
def _load_chunks(of: Chunked, row: tl.tensor, first: tl.tensor, count: tl.constexpr) -> Item:
    item: Item = ()
    for k in tl.static_range(count):
        item += load(of.field, index_of(of.field, row, first, of.chunks) + k * (WARP if of.field[0].is_sorted else 1))
    return item


@triton.jit
def load_at(of: Chunked, block: Block, rows: tl.tensor) -> Item:
    if of.layout == _UNIFORM:
        return (tl.load(of.field[0].data + block.configuration),)
    else:
        return _load_chunks(of, _row_in(of, block, rows), 0, of.chunks)


@triton.jit
def load_ahead(neighbours: tl.tensor, of: Chunked, block: Block, dims: tl.constexpr) -> Item:
    """The items one step on, direction after direction."""
    items: Item = ()
    for mu in tl.static_range(dims):
        items += load_at(of, block, tl.load(neighbours + (2 * mu + 1) * block.volume + block.rows).to(tl.int64))
    return items


@triton.jit
def store_at(of: Chunked, block: Block, item: Item, live: tl.tensor) -> None:
    row = _row_in(of, block, block.rows)
    length: tl.constexpr = of.field[0].length
    for k in tl.static_range(of.chunks):
        store(of.field, index_of(of.field, row, k, of.chunks), item[k * length : (k + 1) * length], live)


@triton.jit
def hopped(neighbours: tl.tensor, links: Chunked, psi: Chunked, block: Block, is_adjoint: tl.constexpr) -> Item:
    """Kψ. Laid out for each direction, it would run hardly faster, and take four times as long to compile."""
    dims: tl.constexpr = links.pieces
    per_link: tl.constexpr = links.chunks // dims
    total: Item = ()
    for _ in tl.static_range(psi.chunks * psi.field[0].length):
        total += (zero(psi.field, block.rows),)
    for mu in range(dims):
        for is_forwards in tl.static_range(2):
            ends = tl.load(neighbours + (2 * mu + is_forwards) * block.volume + block.rows).to(tl.int64)
            there, tails = load_at(psi, block, ends), _row_in(links, block, block.rows if is_forwards else ends)
            link, half = _load_chunks(links, tails, mu * per_link, per_link), total[: len(total) // 2]
            # Only the projectors differ between the directions.
            for k in tl.static_range(dims):
                if mu == k:
                    half = formulas.projected(there, dims, 2 * k + is_forwards, is_adjoint)
            half = formulas.across_link(half, link, is_forwards)
            for k in tl.static_range(dims):
                if mu == k:
                    total = formulas.plus_reconstructed(total, half, dims, 2 * k + is_forwards, is_adjoint)
    return total
