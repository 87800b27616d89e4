"""Links as the hopping term reads them: with the boundary phases and with its factor ½.

A solver is limited by memory, so it drops the last row of links in SU(N). An antiperiodic boundary flips the sign
of that row, which is kept in the lowest bit of the first number.
"""

import math

from lgkernels.formulas.numbers.matrices import Entries, Matrix, completed
from lgkernels.tracing.reals import Real, bits, by_precision, from_bits, real, where
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector


def _unscaled_last_row(upper: Entries) -> Entries:
    size = math.isqrt(len(upper) // 2) + 1
    return completed([Entries(*upper.reals[k : k + 2 * size]) for k in range(0, len(upper), 2 * size)]).rows[-1]


def link_from(packed: Entries) -> Matrix:
    """The halved link, from all its rows or from all but the last."""
    if math.isqrt(len(packed) // 2) ** 2 == len(packed) // 2:
        return Matrix(*packed)
    last = _unscaled_last_row(packed)
    if len(last.entries) == 2:
        return Matrix(*packed, *last)
    # The product of two halved rows has a factor ½ too many.
    plus_or_minus_two = from_bits(bits(packed.reals[0]) << by_precision(31, 63) | 1 << by_precision(30, 62))
    return Matrix(*packed, *(plus_or_minus_two * last))


@formula
def halved(links: Entries) -> tuple[Entries]:
    return (0.5 * links,)


@formula
def halved_and_cut(links: Entries, dims: int) -> tuple[Entries, Vector]:
    """Each direction's halved link without its last row, and the sum of the squares by which `link_from` misses."""
    length, missed = len(links) // dims, real(0)
    reals: list[Real] = []
    for first in range(0, len(links), length):
        link = 0.5 * Matrix(*links.reals[first : first + length])
        x, *rest = upper = Entries(*link.reals[: -2 * link.size])
        even = bits(x) >> 1 << 1
        marked = Entries(
            where(_unscaled_last_row(upper).dot(link.rows[-1]) < 0, from_bits(even | 1), from_bits(even)), *rest
        )
        error = link_from(marked) - link
        reals, missed = [*reals, *marked], error.dot(error, missed)
    return Entries(*reals), Vector(missed)
