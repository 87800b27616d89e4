"""Anything that consists of a fixed number of reals, and adds and scales as they do."""

from collections.abc import Iterator
from typing import Self, TypeVar

from lgkernels.tracing.reals import Number, Real, real, where


class Vector:
    """A tuple of reals. As a plain `Vector`, it is an algebra element: the coefficients of the generators."""

    def __init__(self, *reals: Number) -> None:
        self.reals = tuple(map(real, reals))

    @staticmethod
    def fits(length: int) -> bool:
        return True

    def __iter__(self) -> Iterator[Real]:
        return iter(self.reals)

    def __len__(self) -> int:
        return len(self.reals)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(x + y for x, y in zip(self, other, strict=True)))

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __neg__(self) -> Self:
        return -1 * self

    def __rmul__(self, factor: Number) -> Self:
        return type(self)(*(factor * x for x in self))

    def dot(self, other: Self, start: Number = 0) -> Real:
        """The scalar product plus `start`. Each product joins the running sum, so that the two fuse."""
        return sum((x * y for x, y in zip(self, other, strict=True)), real(start))


V = TypeVar("V", bound=Vector)


def pick(mask: Real, a: V, b: V) -> V:
    return type(a)(*(where(mask, x, y) for x, y in zip(a, b, strict=True)))


def add_cross(total: Vector, p: Vector, q: Vector) -> Vector:
    (a, b, c), (px, py, pz), (qx, qy, qz) = total, p, q
    return Vector(a + py * qz - pz * qy, b + pz * qx - px * qz, c + px * qy - py * qx)


def toward_unit_length(v: V) -> V:
    """One Newton step, which removes the rounding of an update."""
    return (1.5 - 0.5 * v.dot(v)) * v
