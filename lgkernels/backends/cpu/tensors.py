"""Reading and writing ordinary tensors, a row in each lane.

A tensor arrives as reals: `[rows, channels, 8]` for matrices and `[rows, channels, 3 or 4]` for algebra.
"""

import numpy as np

from lgkernels.backends.cpu.complexes import cartesian
from lgkernels.backends.cpu.elementary import minimum
from lgkernels.backends.cpu.entries import Entries, plus, times
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, full, lane_numbers, where, width, zero
from lgkernels.backends.cpu.pauli import Four
from lgkernels.backends.cpu.records import load_records, store_records


@inline
def read(array: np.ndarray, rows: Lanes, channel: int) -> Entries:
    """`rows` is a row for each lane, or the first of a full run of single-channel rows."""
    r = load_records(array, rows * (8 * array.shape[1]), 8 * channel, 8)
    return cartesian(r[0], r[1]), cartesian(r[2], r[3]), cartesian(r[4], r[5]), cartesian(r[6], r[7])


@inline
def write(array: np.ndarray, rows: Lanes, channel: int, m: Entries) -> None:
    a, b, c, d = m
    reals = a.real, a.imag, b.real, b.imag, c.real, c.imag, d.real, d.imag
    store_records(array, rows * (8 * array.shape[1]), 8 * channel, reals)


@inline
def read_algebra(array: np.ndarray, rows: Lanes, channel: int, u1: bool | None) -> Four:
    if u1 is None:
        v = load_records(array, rows * (3 * array.shape[1]), 3 * channel, 3)
        return zero(array), v[0], v[1], v[2]
    x = load_records(array, rows * (4 * array.shape[1]), 4 * channel, 4)
    return x[3], x[0], x[1], x[2]


@inline
def write_algebra(array: np.ndarray, rows: Lanes, channel: int, x: Four, u1: bool | None) -> None:
    if u1 is None:
        store_records(array, rows * (3 * array.shape[1]), 3 * channel, (x[1], x[2], x[3]))
    else:
        store_records(array, rows * (4 * array.shape[1]), 4 * channel, (x[1], x[2], x[3], x[0]))


@inline
def rows_from(first: int, stop: int, like: np.ndarray) -> Lanes:
    """A row for each lane. Lanes past the end repeat the last row, so no load or store needs a mask."""
    return minimum(lane_numbers(like) + first, stop - 1)


@inline
def read_run(array: np.ndarray, first: int, stop: int) -> Entries:
    if first + width(array) <= stop:
        return read(array, first, 0)
    return read(array, rows_from(first, stop, array), 0)


@inline
def write_run(array: np.ndarray, first: int, stop: int, m: Entries) -> None:
    if first + width(array) <= stop:
        write(array, first, 0, m)
    else:
        write(array, rows_from(first, stop, array), 0, m)


@inline
def read_algebra_run(array: np.ndarray, first: int, stop: int, u1: bool | None) -> Four:
    if first + width(array) <= stop:
        return read_algebra(array, first, 0, u1)
    return read_algebra(array, rows_from(first, stop, array), 0, u1)


@inline
def write_algebra_run(array: np.ndarray, first: int, stop: int, x: Four, u1: bool | None) -> None:
    if first + width(array) <= stop:
        write_algebra(array, first, 0, x, u1)
    else:
        write_algebra(array, rows_from(first, stop, array), 0, x, u1)


@inline
def read_once(array: np.ndarray, first: int, stop: int, channel: int) -> Entries:
    """The rows from `first`, with zero in the lanes past the end: for what is summed over rows."""
    inside = where(lane_numbers(array) + first < stop, full(array, 1), 0)
    return times(inside, read(array, rows_from(first, stop, array), channel))


@inline
def add_to(array: np.ndarray, rows: Lanes, channel: int, m: Entries) -> None:
    write(array, rows, channel, plus(read(array, rows, channel), m))


@inline
def write_numbers(array: np.ndarray, first: int, stop: int, x: Lanes) -> None:
    """One real number per row."""
    if first + width(array) <= stop:
        store_records(array, first, 0, (x,))
    else:
        store_records(array, rows_from(first, stop, array), 0, (x,))
