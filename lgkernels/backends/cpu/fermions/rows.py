"""One pass at one row of sites: its loads, the hopping term, its formula and its stores, as LLVM instructions."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir

from lgkernels.backends.compiled.fermions.passes import CONFIGURATION, HALF, ORDINARY, SYSTEM, UNIFORM, Form
from lgkernels.backends.cpu.simd import rows as ordinary
from lgkernels.backends.cpu.simd.fields import Field, at, lanes_at, load, numbers, prefetch, store, width
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES, Item, broadcast, permute
from lgkernels.backends.cpu.simd.macros import INT, merged
from lgkernels.backends.cpu.simd.translation import write
from lgkernels.formulas.fermions import spinors
from lgkernels.geometry.even_odd import rows_of

ELEMENTS = {torch.float32: ir.FloatType(), torch.float64: ir.DoubleType()}
# A row of one parity takes every other site, so this is two rows on.
_SITES_AHEAD = 4


class Tables(NamedTuple):
    """`even_odd.Rows`, in the types that kernels read."""

    sites: np.ndarray
    neighbours: np.ndarray  # with a spare row, to prefetch for
    shifts: np.ndarray
    orders: np.ndarray


@lru_cache(maxsize=8)
def tables_of(lattice: tuple[int, ...], dtype: torch.dtype) -> Tables:
    sites, neighbours, shifts, orders = rows_of(lattice, REGISTER_BYTES // dtype.itemsize)
    arrays = sites, np.concatenate([neighbours, neighbours[:1]]), shifts, orders
    return Tables(*map(np.ascontiguousarray, arrays, (np.float64, np.int32, np.int8, f"i{dtype.itemsize}")))


class Copy:
    """One system's copy of a field."""

    def __init__(self, builder: Any, tables: Tables, form: Form, address: Any, owners: dict[str, Any], like: Field) -> None:
        self._builder, self._tables, self.form, self._like = builder, tables, form, like
        rows, lanes = tables.sites.shape[0], width.function(builder, like)
        self._half = builder.sdiv(rows, INT(2))
        if form.layout == UNIFORM:
            items = INT(1)
        elif form.layout == ORDINARY:
            items = builder.mul(rows, tables.orders.shape[0])
        else:
            items = builder.mul(self._half if form.layout == HALF else rows, lanes)
        owner = owners[form.owner] if form.owner in (SYSTEM, CONFIGURATION) else INT(0)
        offset = builder.mul(builder.mul(owner, items), INT(form.length * form.dtype.itemsize))
        zero = (ELEMENTS[form.dtype](0),) * (form.length // form.pieces)
        self.field = Field(builder.add(address, offset), INT(form.pieces), zero)

    def load(self, row: Any) -> Item:
        builder, field = self._builder, self.field
        if self.form.layout == UNIFORM:
            (number,) = numbers.function(builder, field, INT(0), INT(0))
            return (broadcast(builder, number, width.function(builder, self._like).constant),)
        read, place = ordinary.read if self.form.layout == ORDINARY else load, self._place(row)
        return tuple(x for piece in range(self.form.pieces) for x in read.function(builder, field, place, INT(piece)))

    def store(self, row: Any, item: Item) -> None:
        builder, element = self._builder, ELEMENTS[self.form.dtype]
        kind = ir.VectorType(element, item[0].type.count)
        convert = builder.fptrunc if self.form.dtype == torch.float32 else builder.fpext
        item = tuple(x if x.type == kind else convert(x, kind) for x in item)
        put, place, length = ordinary.write if self.form.layout == ORDINARY else store, self._place(row), len(self.field.zero)
        for piece in range(self.form.pieces):
            put.function(builder, self.field, place, INT(piece), item[piece * length : (piece + 1) * length])

    def prefetch(self, row: Any) -> None:
        lanes = width.function(self._builder, self._like)
        prefetch.function(self._builder, self.field, self._builder.mul(self._place(row), lanes), INT(0))

    def _place(self, row: Any) -> Any:
        """The field's own row, or in an ordinary tensor the site of each lane."""
        builder = self._builder
        if self.form.layout == ORDINARY:
            sites = lanes_at.function(builder, self._tables.sites, row, self._like)
            for piece in range(self.form.pieces):
                ordinary.prefetch_rows(builder, self.field, sites, INT(piece), INT(_SITES_AHEAD))
            return sites
        if self.form.layout == HALF:
            return builder.select(builder.icmp_signed("<", row, self._half), row, builder.sub(row, self._half))
        return row


import os
PF = int(os.environ.get("PF", 0)); BR = int(os.environ.get("BR", 0))


def hopped(builder: Any, tables: Tables, links: Field, psi: Copy, row: Any, is_adjoint: bool) -> Item:
    """Kψ. Only half spinors have their lanes reordered: a link is applied in the lanes that it is stored in."""
    dims, total, lanes = links.channels.constant, (0,) * psi.form.length, width.function(builder, links)
    for hop in range(2 * dims):
        end, shift = (at.function(builder, table, row, INT(hop)) for table in (tables.neighbours, tables.shifts))
        next_row = builder.add(row, INT(1))
        next_end = at.function(builder, tables.neighbours, next_row, INT(hop))
        if PF & 1:
            prefetch.function(builder, links, builder.mul(next_row if hop & 1 else next_end, lanes), builder.mul(INT(hop >> 1), lanes))
        if PF & 2 and hop < 2 or PF & 4 and hop in (2, 3):
            psi.prefetch(next_end)
        order = lanes_at.function(builder, tables.orders, shift, links)
        def reordered(item):
            if not BR:
                return permute.function(builder, item, order)
            before = builder.block
            with builder.if_then(builder.icmp_signed("!=", shift, INT(0))):
                permuted, within = permute.function(builder, item, order), builder.block
            return tuple(merged(builder, {before: x, within: y}) for x, y in zip(item, permuted, strict=True))
        half = write(builder, spinors.projected, psi.load(end), dims, hop, is_adjoint)
        half = reordered(half) if hop & 1 else half
        link = load.function(builder, links, row if hop & 1 else end, INT(hop >> 1))
        half = write(builder, spinors.across_link, half, link, hop)
        half = half if hop & 1 else reordered(half)
        total = write(builder, spinors.plus_reconstructed, total, half, dims, hop, is_adjoint)
    return total
