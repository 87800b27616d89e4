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
    neighbours: np.ndarray
    shifts: np.ndarray
    orders: np.ndarray


@lru_cache(maxsize=8)
def tables_of(lattice: tuple[int, ...], dtype: torch.dtype) -> Tables:
    sites, neighbours, shifts, orders = rows_of(lattice, REGISTER_BYTES // dtype.itemsize)
    arrays = sites, neighbours, shifts, orders
    return Tables(*map(np.ascontiguousarray, arrays, (np.float64, np.int32, np.int8, f"i{dtype.itemsize}")))


class Copy:
    """One system's copy of a field."""

    def __init__(self, builder: Any, tables: Tables, form: Form, address: Any, owners: dict[int, Any], like: Field) -> None:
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
        self.field = Field(builder.add(address, offset), INT(form.pieces if form.layout == ORDINARY else 1), zero)

    def load(self, row: Any) -> Item:
        builder, field = self._builder, self.field
        if self.form.layout == UNIFORM:
            (number,) = numbers.function(builder, field, INT(0), INT(0))
            return (broadcast(builder, number, width.function(builder, self._like).constant),)
        return tuple(x for piece in range(self.form.pieces) for x in self.load_piece(row, piece))

    def load_piece(self, row: Any, piece: int) -> Item:
        read = ordinary.read if self.form.layout == ORDINARY else load
        return read.function(self._builder, self.field, *self._place(row, piece))

    def store(self, row: Any, item: Item) -> None:
        builder, element = self._builder, ELEMENTS[self.form.dtype]
        kind = ir.VectorType(element, item[0].type.count)
        convert = builder.fptrunc if self.form.dtype == torch.float32 else builder.fpext
        item = tuple(x if x.type == kind else convert(x, kind) for x in item)
        put, length = ordinary.write if self.form.layout == ORDINARY else store, len(self.field.zero)
        for piece in range(self.form.pieces):
            put.function(builder, self.field, *self._place(row, piece), item[piece * length : (piece + 1) * length])

    def prefetch(self, row: Any, piece: int = 0, lv=None) -> None:
        from lgkernels.backends.cpu.simd.fields import pointers, register_type, call_llvm, INDEX, cgutils
        b = self._builder
        for p in pointers(b, self.field, *self._place(row, piece), register_type(self.field)):
            call_llvm(b, "llvm.prefetch.p0", ir.VoidType(), [b.bitcast(p, cgutils.voidptr_t), INDEX(0), INDEX(LV if lv is None else lv), INDEX(1)])

    def _place(self, row: Any, piece: int) -> tuple[Any, Any]:
        """The site and the channel of a piece. In an ordinary tensor each lane has its own site."""
        builder = self._builder
        if self.form.layout == ORDINARY:
            sites = lanes_at.function(builder, self._tables.sites, row, self._like)
            ordinary.prefetch_rows(builder, self.field, sites, INT(piece), INT(_SITES_AHEAD))
            return sites, INT(piece)
        if self.form.layout == HALF:
            row = builder.select(builder.icmp_signed("<", row, self._half), row, builder.sub(row, self._half))
        # Each direction's links follow one another, so that the processor sees them coming in both senses of a hop.
        return builder.add(row, builder.mul(self._tables.sites.shape[0], INT(piece))), INT(0)


import os
PF = int(os.environ.get("PF", 0)); BR = int(os.environ.get("BR", 1)); LV = int(os.environ.get("LV", 2)); LS = int(os.environ.get("LS", 3)); REV = int(os.environ.get("REV", 1))


def hopped(builder: Any, tables: Tables, links: Copy, psi: Copy, row: Any, next_row: Any, is_adjoint: bool, others=()) -> Item:
    """Kψ. Only half spinors have their lanes reordered: a link is applied in the lanes that it is stored in."""
    dims, total = links.form.pieces, (0,) * psi.form.length
    for hop in range(2 * dims):
        end, shift = (at.function(builder, table, row, INT(hop)) for table in (tables.neighbours, tables.shifts))
        if PF & 8:
            for other in others[hop::2 * dims]:
                if other.form.layout not in (ORDINARY, UNIFORM): other.prefetch(next_row, lv=LS)
        next_end = at.function(builder, tables.neighbours, next_row, INT(hop))
        if PF & 1:
            links.prefetch(next_row if hop & 1 else next_end, hop >> 1)
        if PF & 2 and hop < 2 or PF & 4 and hop in (2, 3):
            psi.prefetch(next_end, lv=LS)
        order = lanes_at.function(builder, tables.orders, shift, links.field)
        def reordered(item):
            if not BR:
                return permute.function(builder, item, order)
            before = builder.block
            with builder.if_then(builder.icmp_signed("!=", shift, INT(0))):
                permuted, within = permute.function(builder, item, order), builder.block
            return tuple(merged(builder, {before: x, within: y}) for x, y in zip(item, permuted, strict=True))
        half = write(builder, spinors.projected, psi.load(end), dims, hop, is_adjoint)
        half = reordered(half) if hop & 1 else half
        link = links.load_piece(row if hop & 1 else end, hop >> 1)
        half = write(builder, spinors.across_link, half, link, hop)
        half = half if hop & 1 else reordered(half)
        total = write(builder, spinors.plus_reconstructed, total, half, dims, hop, is_adjoint)
    return total
