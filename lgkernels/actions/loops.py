"""An action as data: closed paths and their coefficients."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import Any, Self

from torch import Tensor

from lgkernels.actions.base import Action, ActionFunction
from lgkernels.actions.terms import Coefficients, force_of, value_of
from lgkernels.actions.weighted import WeightedLoops
from lgkernels.geometry.loops import images, without_backtracks
from lgkernels.geometry.paths import Hops, LoopSet, Path, Weight, end_of, hops_of, rectangle
from lgkernels.ops import checks
from lgkernels.ops.binding import bind, empty_algebra, empty_per_lattice
from lgkernels.ops.couplings import copy_of_weights, times_beta

_action = bind("loop_action", "Tensor links, int[][] hops, float[] weights", empty_per_lattice)
_force = bind("loop_force", "Tensor links, int[][] hops, float[] weights, str group", empty_algebra)

# A path may use this many directions. Its images are found in advance for up to as many dimensions, since torch.compile
# would have to trace the search.
_MOST_DIMS = 4
# A loop may have this many links. The tables of its force grow as the square of the length.
_MOST_LINKS = 256

Given = float | Tensor | Sequence[float | Tensor]


class LoopAction(Action):
    """S = β Σ c_k (1 - Re Tr L / N)^k.

    The sum runs over the terms, the sites, and each loop's distinct images under the lattice's rotations and
    reflections, each counted once whatever its sense.

    Actions add up with `+`, also with functions `action(links, beta)`.

    Args:
        terms: `(path, coefficients)` pairs: a closed path as for `wilson_line`, and c₁ or a sequence (c₁, c₂, …).
            Either may be a real tensor, which gets a gradient. It is not copied, so the action follows an optimizer.
    """

    def __init__(self, terms: Iterable[tuple[Path, Given]]) -> None:
        self._terms = tuple(map(_checked_term, terms))
        if not self._terms:
            raise ValueError("terms is empty, but needs at least one pair of a path and its coefficients")
        self._fewest_dims = 1 + max(mu for path, _ in self._terms for mu, _ in path)
        self._has_tensors = any(isinstance(c, Tensor) for _, given in self._terms for c in _each(given))
        dimensions = () if self._has_tensors else range(self._fewest_dims, _MOST_DIMS + 1)
        self._images = {dims: _images(self._terms, dims) for dims in dimensions}

    @classmethod
    def wilson(cls) -> Self:
        """The plaquette alone."""
        return cls([(rectangle(0, 1), 1.0)])

    @classmethod
    def symanzik(cls) -> Self:
        """Improved at tree level: 2×1 rectangles with c = -1/12, and plaquettes with 1 - 8c."""
        return cls._with_rectangles(-1 / 12)

    @classmethod
    def iwasaki(cls) -> Self:
        """Rectangles with c = -0.331."""
        return cls._with_rectangles(-0.331)

    @classmethod
    def dbw2(cls) -> Self:
        """Rectangles with c = -1.4088."""
        return cls._with_rectangles(-1.4088)

    @classmethod
    def _with_rectangles(cls, c: float) -> Self:
        return cls([(rectangle(0, 1), 1 - 8 * c), (rectangle(0, 1, 2), c)])

    @property
    def terms(self) -> tuple[tuple[Path, Any], ...]:
        """The `(path, coefficients)` pairs, with the coefficients as a tuple, or as the tensor that was given."""
        return self._terms

    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        """The action S of each lattice, `[*batch]`. A tensor `beta` broadcasts to `[*batch]`."""
        loops = self._loops_in(checks.links(links))
        return times_beta(beta, links, _action(links, *loops) if loops else value_of(self._terms, links))

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        """The force -DᵃS, in the form of `wilson_force`."""
        loops = self._loops_in(checks.links(links))
        group = checks.group(group, "links", links)
        return times_beta(beta, links, _force(links, *loops, group) if loops else force_of(self._terms, links, group))

    def weighted(self, weights: Tensor) -> Action:
        """The action with each loop multiplied by the product of its links' weights.

        Args:
            weights: real, and broadcasting to `[*batch, *lattice, D]`. They are copied, and get gradients.
        """
        if type(self) is not LoopAction:
            raise TypeError(f"{type(self).__name__} may compute more than its loops, so only LoopAction takes weights")
        return WeightedLoops(self, copy_of_weights(weights))

    def __add__(self, other: ActionFunction) -> Action:
        if type(self) is LoopAction and type(other) is LoopAction:
            return LoopAction(self._terms + other._terms)
        return super().__add__(other)

    def __eq__(self, other: object) -> bool:
        if self._has_tensors:
            return self is other
        return isinstance(other, LoopAction) and self._images == other._images

    def __hash__(self) -> int:
        return id(self) if self._has_tensors else hash(self._images[_MOST_DIMS])

    def __repr__(self) -> str:
        return f"LoopAction({list(self._terms)})"

    def __reduce__(self) -> tuple[type[Self], tuple[object]]:
        return type(self), (self._terms,)

    def _with_numbers(self) -> Action:
        if not self._has_tensors:
            return self
        return LoopAction([(path, [x for c in _each(given) for x in _numbers_in(c)]) for path, given in self._terms])

    def _loops_in(self, dims: int) -> LoopSet | None:
        if dims < self._fewest_dims:
            raise ValueError(
                f"the lattice has {dims} dimensions, but this LoopAction's paths need at least {self._fewest_dims}"
            )
        if self._has_tensors:
            return None
        return self._images[int(dims)] if dims <= _MOST_DIMS else _images(self._terms, dims)


def _each(given: Coefficients) -> tuple[float | Tensor, ...]:
    return (given,) if isinstance(given, Tensor) else given


def _numbers_in(c: float | Tensor) -> list[float]:
    return c.flatten().tolist() if isinstance(c, Tensor) else [c]


def _checked_coefficient(c: float | Tensor, most_axes: int = 0) -> float | Tensor:
    if not isinstance(c, Tensor):
        return checks.number("a coefficient", c)
    if not c.is_floating_point() or c.ndim > most_axes:
        raise ValueError(
            f"a coefficient is a {c.dtype} tensor of shape {tuple(c.shape)}, but must be a real floating-point one: "
            "a single number, or one axis of all the term's powers"
        )
    return c


def _checked_term(term: tuple[Path, Given]) -> tuple[Path, Any]:
    if not isinstance(term, Sequence) or len(term) != 2:
        raise TypeError(f"a term is {term!r}, but must be a pair of a path and its coefficients")
    path, given = checks.path(term[0], _MOST_DIMS), term[1]
    if any(end := end_of(path, _MOST_DIMS)):
        raise ValueError(f"the path {list(path)} is open: it ends {end} from its start, so it is no loop")
    if (length := sum(abs(steps) for _, steps in path)) > _MOST_LINKS:
        raise ValueError(f"a path has {length:,} steps, but a loop of an action may have at most {_MOST_LINKS}")
    if not without_backtracks(hops_of(path)):
        raise ValueError(f"the path {list(path)} only retraces itself, and encloses nothing")
    if isinstance(given, Tensor) and given.numel():
        return path, _checked_coefficient(given, most_axes=1)
    weight = [_checked_coefficient(c) for c in (given if isinstance(given, Iterable) else [given])]
    if not weight:
        raise ValueError(f"the path {list(path)} has no coefficients")
    while len(weight) > 1 and isinstance(weight[-1], float) and not weight[-1]:
        weight.pop()
    return path, tuple(weight)


@lru_cache(maxsize=16)
def _images(terms: tuple[tuple[Path, Weight], ...], dims: int) -> LoopSet:
    degree = max(len(weight) for _, weight in terms)
    weights: dict[Hops, list[float]] = {}
    for path, weight in terms:
        for image in images(without_backtracks(hops_of(path)), dims):
            weights[image] = list(map(sum, zip_longest(weights.get(image, [0.0] * degree), weight, fillvalue=0.0)))
    loops = sorted(weights, key=lambda hops: (len(hops), hops))
    return LoopSet(tuple(loops), tuple(c for hops in loops for c in weights[hops]))


WILSON = LoopAction.wilson()
