"""Reading and writing ordinary tensors, a row in each lane.

A tensor arrives as reals: `[rows, channels, 8]` for matrices and `[rows, channels, 3 or 4]` for algebra.
"""

import numpy as np

from lgkernels.backends.cpu.complexes import Complex, cartesian
from lgkernels.backends.cpu.elementary import minimum
from lgkernels.backends.cpu.entries import Entries, plus, times
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, full, halves, join, lane_numbers, where, width, zero
from lgkernels.backends.cpu.memory import prefetch
from lgkernels.backends.cpu.pauli import Four
from lgkernels.backends.cpu.records import load_records, store_records

_ROWS_AHEAD = 96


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
def prefetch_run(array: np.ndarray, first: int) -> None:
    """A matrix for each lane, counted over all channels. Behind a long formula, the processor finds them too late."""
    for k in range(8):
        prefetch(array, 8 * first + k * width(array))


@inline
def read_run(array: np.ndarray, first: int, stop: int) -> Entries:
    prefetch_run(array, first + _ROWS_AHEAD)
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
def _join(z: Complex, w: Complex) -> Complex:
    return cartesian(join(z.real, w.real), join(z.imag, w.imag))


@inline
def _half(z: Complex, which: int) -> Complex:
    return cartesian(halves(z.real)[which], halves(z.imag)[which])


@inline
def read_two_runs(array: np.ndarray, first: int, stop: int) -> Entries:
    m, n = read_run(array, first, stop), read_run(array, first + width(array), stop)
    return _join(m[0], n[0]), _join(m[1], n[1]), _join(m[2], n[2]), _join(m[3], n[3])


@inline
def write_two_runs(array: np.ndarray, first: int, stop: int, m: Entries) -> None:
    low = _half(m[0], 0), _half(m[1], 0), _half(m[2], 0), _half(m[3], 0)
    high = _half(m[0], 1), _half(m[1], 1), _half(m[2], 1), _half(m[3], 1)
    # With a branch between the two, the compiler would compute them one after the other.
    if first + 2 * width(array) <= stop:
        write(array, first, 0, low)
        write(array, first + width(array), 0, high)
    else:
        write(array, rows_from(first, stop, array), 0, low)
        write(array, rows_from(first + width(array), stop, array), 0, high)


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
