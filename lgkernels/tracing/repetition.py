"""A loop within a formula, whose length depends on the numbers."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from lgkernels.tracing.reals import Real, ancestors, needed_by, only_where, real, where
from lgkernels.tracing.vectors import Vector


class Repetition(Real):
    """`steps` lead from `carried` to `updated`, for as long as the first of these, a mask, holds anywhere.

    Its operands are the values that `carried` starts with, and then what the steps take from outside.
    """

    def __init__(self, first: list[Real], carried: list[Real], updated: list[Real]) -> None:
        begin = carried[0].serial
        found = ancestors(updated, lambda x: needed_by(x) if x.serial >= begin else ())
        super().__init__("repeat", *first, *(x for x in found if x.serial < begin))
        self.first, self.carried, self.updated = first, carried, updated
        self.steps = [x for x in found if x.serial >= begin and x.operands]


def repeat(
    step: Callable[..., tuple[Any, ...]], *state: Vector | Real, as_long_as: Callable[..., Real], most: int
) -> Any:
    """Repeat `state = step(*state)`, at `most` so many times. A lane that has ended keeps its state."""
    first = [as_long_as(*state), real(0), *_flat(state)]
    with only_where(None):
        going, count, *old = carried = [Real("input") for _ in first]
        new = [where(going, x, y) for x, y in zip(_flat(step(*_like(state, old))), old, strict=True)]
        updated = [as_long_as(*_like(state, new)) & (count < most - 1), count + 1, *new]
    loop = Repetition(first, carried, updated)
    return _like(state, [Real("after", loop, x) for x in old])


def _flat(state: Iterable[Vector | Real]) -> list[Real]:
    return [x for each in state for x in (each if isinstance(each, Vector) else [each])]


def _like(state: Iterable[Vector | Real], reals: list[Real]) -> list[Any]:
    rest = iter(reals)
    return [type(each)(*islice(rest, len(each))) if isinstance(each, Vector) else next(rest) for each in state]
