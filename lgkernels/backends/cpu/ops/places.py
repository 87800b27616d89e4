"""Where a kernel's lanes are on the lattice, and the items that they find there.

In an ordinary tensor each lane has a row, and every access transposes the items in registers. So links that are read
many times are packed first, with each lattice cut into a domain for every lane: see `layout`.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.layout import SITES_AHEAD, after_hop, fetch, look_ahead, plan, shifted
from lgkernels.backends.cpu.simd.fields import (
    Field,
    addresses_of,
    at,
    each_part,
    from_site,
    lanes_at,
    load,
    parts_of,
    store,
    width,
    with_parts,
)
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, broadcast, lane_count
from lgkernels.backends.cpu.simd.macros import INT, macro, merged
from lgkernels.backends.cpu.simd.rows import as_floats, prefetch_rows, quotient, read, write
from lgkernels.backends.cpu.simd.translation import write as write_formula
from lgkernels.formulas.gauge import lines
from lgkernels.tracing.reals import Real, where
from lgkernels.tracing.records import leaves

# The rows of the lanes. For packed links it is their lattice's first site, a site of a domain, and a shift.
Place = Any


class Domains(NamedTuple):
    """The part of a `Layout` that walks need."""

    hops: np.ndarray
    shifts: np.ndarray
    orders: np.ndarray
    orders_back: np.ndarray  # their inverses
    rows: np.ndarray  # its `sites`, as float64
    ahead: np.ndarray  # [sites]: how many rows on lies the site to prefetch


class Grid(NamedTuple):
    periods: np.ndarray  # for each hop: how many rows it jumps forwards, the period of its axis, and 1 / period
    domains: Domains | None  # if the links are packed


class Sites(NamedTuple):
    """The lanes' own sites."""

    place: Place
    rows: Lanes  # in an ordinary tensor
    ahead: Any  # how many rows on the lanes will be soon


class PackedField(NamedTuple):
    """A packed input or output of a formula."""

    field: Field


@lru_cache(maxsize=32)
def grid_of(lattice: tuple[int, ...], packed_reals: Any = None, link_length: int = 0) -> Grid:
    """The tables for ordinary links, or for links that are packed with this type of number."""
    axes = [(math.prod(lattice[mu + 1 :]), math.prod(lattice[mu:])) for mu in range(len(lattice))]
    periods = np.array([(jump, period, 1 / period) for stride, period in axes for jump in (period - stride, stride)])
    if packed_reals is None:
        return Grid(periods, None)
    layout = plan(lattice, lane_count(packed_reals), link_length, np.dtype(packed_reals).itemsize, fills_lanes=True)
    orders = layout.orders, layout.orders.argsort(1).astype(layout.orders.dtype)
    ahead = np.roll(layout.sites[:, 0], -SITES_AHEAD) - layout.sites[:, 0]
    return Grid(periods, Domains(layout.hops, layout.shifts, *orders, layout.sites.astype(np.float64), ahead))


@macro
def placed(builder: Any, grid: Grid, rows: Lanes, first: Any, spacing: Any, like: Field) -> Sites:
    """Where the lanes are once the kernel has done `first` rows, which lie `spacing` apart.

    With ordinary links they are at `rows`. Packed links have an order of their own.
    """
    lanes = width.function(builder, like)
    if grid.domains is None:
        return Sites(rows, rows, builder.mul(spacing, lanes))
    count = builder.sdiv(first, lanes)
    site = builder.srem(count, grid.domains.hops.shape[0])
    origin = builder.sub(count, site)
    first_row = broadcast(builder, as_floats(builder, builder.mul(origin, lanes))[0], lanes.constant)
    rows = builder.fadd(first_row, lanes_at.function(builder, grid.domains.rows, site, like))
    return Sites((origin, site, INT(0)), rows, at.function(builder, grid.domains.ahead, site))


def _jumped(rows: Real, jump: Real, period: Real, per_period: Real) -> Real:
    within = rows - period * quotient(rows, per_period)
    return rows + where(within < period - jump, jump, jump - period)


@macro
def step(builder: Any, grid: Grid, place: Place, hop: Any) -> Place:
    """The place after one hop."""
    if grid.domains is None:
        jump = (at.function(builder, grid.periods, hop, INT(k)) for k in range(3))
        return write_formula(builder, _jumped, place, *jump)
    return place[0], *after_hop.function(builder, grid.domains, place[1:], hop)


@macro
def item_at(builder: Any, grid: Grid, field: Field, place: Place, channel: Any) -> Item:
    """An item of a field that is stored as the links are."""
    if grid.domains is None:
        return read.function(builder, field, place, channel)

    def of_part(part: Field) -> Item:
        return fetch.function(builder, grid.domains, from_site.function(builder, part, place[0]), place[1:], channel)

    return each_part(field, of_part)


@macro
def add_at(builder: Any, grid: Grid, field: Field, place: Place, channel: Any, item: Item) -> None:
    """Add to the item that `item_at` gives."""
    if grid.domains is None:
        total = write_formula(builder, lines.add, read.function(builder, field, place, channel), item)
        return write.function(builder, field, place, channel, total)
    origin, site, shift = place
    registers = iter(shifted(builder, tuple(leaves(item)), grid.domains.orders_back, shift, field))
    target = builder.add(origin, site)
    for part, reals in with_parts(field, registers):
        total = write_formula(builder, lines.add, load.function(builder, part, target, channel), reals)
        store.function(builder, part, target, channel, total)
    return None


@macro
def address_of(builder: Any, grid: Grid, links: Field, place: Place, channel: Any, spare: Field, slot: Any) -> Any:
    """Where the item of `item_at` lies packed: among the links if its lanes are in order, or else copied to `spare`."""

    def copied() -> tuple[Any, ...]:
        store.function(builder, spare, slot, INT(0), item_at.function(builder, grid, links, place, channel))
        return addresses_of.function(builder, spare, slot, INT(0))

    if grid.domains is None:
        return copied()
    own, before = addresses_of.function(builder, links, builder.add(*place[:2]), channel), builder.block
    with builder.if_then(builder.icmp_signed("!=", place[2], INT(0))):
        other, within = copied(), builder.block
    return tuple(merged(builder, {before: x, within: y}) for x, y in zip(own, other, strict=True))


@macro
def look_ahead_from(builder: Any, grid: Grid, field: Field, place: Place, channel: Any) -> None:
    """On a large packed lattice, start to load what a later site will want."""
    for part in () if grid.domains is None else parts_of(field):
        look_ahead.function(builder, grid.domains, part, builder.add(*place[:2]), channel)


@macro
def take(builder: Any, grid: Grid, field: Field | PackedField, sites: Sites, channel: Any) -> Item:
    """The item of the lanes' own sites."""
    if isinstance(field, PackedField):
        look_ahead_from.function(builder, grid, field.field, sites.place, channel)
        return load.function(builder, field.field, builder.add(*sites.place[:2]), channel)
    prefetch_rows(builder, field, sites.rows, channel, sites.ahead)
    return read.function(builder, field, sites.rows, channel)


@macro
def take_each(builder: Any, grid: Grid, fields: tuple[Any, ...], sites: Sites, channel: Any) -> tuple[Item, ...]:
    return tuple(take.function(builder, grid, field, sites, channel) for field in fields)


@macro
def put_each(builder: Any, grid: Grid, fields: tuple[Any, ...], sites: Sites, channel: Any, items: Any) -> None:
    """The reverse of `take_each`."""
    registers = leaves(items)
    for field in fields:
        for part, item in with_parts(field.field if isinstance(field, PackedField) else field, registers):
            if isinstance(field, PackedField):
                look_ahead_from.function(builder, grid, part, sites.place, channel)
                store.function(builder, part, builder.add(*sites.place[:2]), channel, item)
            else:
                prefetch_rows(builder, part, sites.rows, channel, sites.ahead)
                write.function(builder, part, sites.rows, channel, item)
