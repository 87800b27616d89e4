"""One pass at one row of sites: its loads, the hopping term, its formula and its stores, as LLVM instructions."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir

from lgkernels.backends.compiled.fermions.passes import CONFIGURATION, HALF, ORDINARY, SYSTEM, UNIFORM, Form
from lgkernels.backends.cpu.layout import shifted
from lgkernels.backends.cpu.simd import rows as ordinary
from lgkernels.backends.cpu.simd.fields import (
    Field,
    at,
    lanes_at,
    load,
    numbers,
    pointers,
    prefetch_bytes,
    register_type,
    store,
    width,
)
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES, Item, broadcast
from lgkernels.backends.cpu.simd.macros import INT, opaque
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
    prefetches: bool = True


@lru_cache(maxsize=8)
def tables_of(lattice: tuple[int, ...], dtype: torch.dtype) -> Tables:
    sites, neighbours, shifts, orders = rows_of(lattice, REGISTER_BYTES // dtype.itemsize)
    neighbours, shifts = neighbours.astype(np.int32, "C"), shifts.astype(np.int8, "C")
    return Tables(sites.astype(np.float64, "C"), neighbours, shifts, orders.astype(f"i{dtype.itemsize}", "C"))


class Copy:
    """One system's copy of a field."""

    def __init__(
        self, builder: Any, tables: Tables, form: Form, address: Any, owners: dict[int, Any], like: Field
    ) -> None:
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

    def load_ahead(self, row: Any, dims: int) -> Item:
        """The items one step on, direction after direction."""
        builder, tables, items = self._builder, self._tables, []
        for hop in range(1, 2 * dims, 2):
            end, shift = (at.function(builder, table, row, INT(hop)) for table in (tables.neighbours, tables.shifts))
            items += shifted(builder, self.load(end), tables.orders, shift, self.field)
        return tuple(items)

    def store(self, row: Any, item: Item) -> None:
        builder, element = self._builder, ELEMENTS[self.form.dtype]
        kind = ir.VectorType(element, item[0].type.count)
        convert = builder.fptrunc if self.form.dtype == torch.float32 else builder.fpext
        item = tuple(x if x.type == kind else convert(x, kind) for x in item)
        put, length = ordinary.write if self.form.layout == ORDINARY else store, len(self.field.zero)
        for piece in range(self.form.pieces):
            put.function(builder, self.field, *self._place(row, piece), item[piece * length : (piece + 1) * length])

    def prefetch(self, row: Any, piece: int = 0) -> None:
        """Start to load a packed piece. The processor's own guesses come too late for what is not in the cache."""
        if self.form.layout in (ORDINARY, UNIFORM):
            return
        builder = self._builder
        with builder.if_then(self._tables.prefetches):
            for pointer in pointers(builder, self.field, *self._place(row, piece), register_type(self.field)):
                prefetch_bytes(builder, pointer, REGISTER_BYTES, cache=1)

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


def hopped(
    builder: Any, tables: Tables, links_and_psi: list[Copy], rows: tuple[Any, Any], is_adjoint: bool, others: list[Copy]
) -> Item:
    """Kψ at the first of the `rows`. Between its hops, it prefetches for the second, and also from the `others`."""
    (links, psi), (row, next_row) = links_and_psi, rows
    dims, total = links.form.pieces, (0,) * psi.form.length
    # A running sum would not fit the registers beside a link. So the half spinors wait on the stack, which the
    # optimizer must not see through.
    with builder.goto_entry_block():
        stack = builder.alloca(register_type(psi.field), dims * psi.form.length)
    halves = Field(builder.ptrtoint(stack, INT), INT(2 * dims), psi.field.zero[: psi.form.length // 2])
    for hop in range(2 * dims):
        mu, is_forwards = divmod(hop, 2)
        end, next_end = (at.function(builder, tables.neighbours, each, INT(hop)) for each in rows)
        links.prefetch(next_row if is_forwards else next_end, mu)
        if mu == 0:
            psi.prefetch(next_end)
        for other in others[hop :: 2 * dims]:
            other.prefetch(next_row)
        # A link acts in the lanes that it is stored in, so only half spinors are reordered.
        shift = at.function(builder, tables.shifts, row, INT(hop))
        half = write(builder, spinors.projected, psi.load(end), dims, hop, is_adjoint)
        half = shifted(builder, half, tables.orders, shift, links.field) if is_forwards else half
        half = write(builder, spinors.across_link, half, links.load_piece(row if is_forwards else end, mu), hop)
        half = half if is_forwards else shifted(builder, half, tables.orders, shift, links.field)
        store.function(builder, halves, INT(0), INT(hop), half)
    for hop in range(2 * dims):
        half = load.function(builder, halves._replace(address=opaque(builder, halves.address)), INT(0), INT(hop))
        total = write(builder, spinors.plus_reconstructed, total, half, dims, hop, is_adjoint)
    return total
