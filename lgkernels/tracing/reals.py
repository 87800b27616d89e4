"""The number that formulas compute with. It holds no value: it notes the operation that made it.

Constants are folded as they meet, so the zeros and ones of a matrix cost nothing.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import Any, TypeVar

T = TypeVar("T")

_serials = count()
_guard: ContextVar["Real | None"] = ContextVar("guard", default=None)
PRECISION: ContextVar[int] = ContextVar("precision")  # in bits, while a formula is recorded


def _operator(function: Callable[["Real", "Real"], "Real"], reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: "Real", other: Any) -> Any:
        if not isinstance(other, Real | int | float):
            return NotImplemented
        return function(real(other), self) if reflected else function(self, real(other))

    return method


def _plain(op: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    return _operator(lambda a, b: Real(op, a, b), reflected)


def _add(a: "Real", b: "Real") -> "Real":
    if a.constant is not None and b.constant is not None:
        return real(a.constant + b.constant)
    if a.constant == 0 or b.constant == 0:
        return b if a.constant == 0 else a
    # Signs move outwards, until a subtraction takes them for free.
    if a.op == "neg":
        return -(a.operands[0] - b) if b.op == "neg" else Real("sub", b, a.operands[0])
    return Real("sub", a, b.operands[0]) if b.op == "neg" else Real("add", a, b)


def _multiply(a: "Real", b: "Real") -> "Real":
    if a.constant is not None and b.constant is not None:
        return real(a.constant * b.constant)
    for x, y in (a, b), (b, a):
        if x.constant in (0, 1, -1):
            return x if x.constant == 0 else y if x.constant == 1 else -y
        if x.op == "neg":
            return -(x.operands[0] * y)
    return Real("mul", a, b)


class Real:
    """A float, the integer behind one, or the mask that a comparison gives."""

    def __init__(self, op: str, *operands: "Number", constant: float | None = None) -> None:
        self.op, self.operands, self.constant = op, tuple(map(real, operands)), constant
        self.serial, self.guard = next(_serials), _guard.get()
        self.slopes: tuple[tuple[Real, Number], ...] | None = None
        self.pull_back: Callable[[dict[Real, Real]], Iterable[Real]] | None = None  # see `with_gradient`

    def __neg__(self) -> "Real":
        if self.constant is not None:
            return real(-self.constant)
        return self.operands[0] if self.op == "neg" else Real("neg", self)

    def __abs__(self) -> "Real":
        return Real("abs", self)

    def __invert__(self) -> "Real":
        return Real("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a value: use `where`")

    __add__, __radd__ = _operator(_add), _operator(_add, True)
    __sub__, __rsub__ = _operator(lambda a, b: a + -b), _operator(lambda a, b: a + -b, True)
    __mul__, __rmul__ = _operator(_multiply), _operator(_multiply, True)
    __truediv__, __rtruediv__ = _plain("div"), _plain("div", True)
    __lt__, __gt__, __le__, equals = _plain("lt"), _plain("lt", True), _plain("le"), _plain("eq")
    __and__, __or__, __xor__ = _plain("and"), _plain("or"), _plain("xor")
    __lshift__, __rshift__ = _plain("shl"), _plain("shr")


Number = Real | float


def real(x: Number) -> Real:
    return x if isinstance(x, Real) else Real("constant", constant=x)


def where(mask: Real, a: Number, b: Number) -> Real:
    a, b = real(a), real(b)
    if mask.constant is not None:
        return a if mask.constant else b
    return a if a.constant is not None and a.constant == b.constant else Real("where", mask, a, b)


def sqrt(x: Number) -> Real:
    return Real("sqrt", x)


def nearest_integer(x: Real) -> Real:
    return Real("round", x)


def bits(x: Real) -> Real:
    """The unsigned integer that stores a float."""
    return Real("bits", x)


def from_bits(x: Real) -> Real:
    return Real("from_bits", x)


def by_precision(single: T, double: T) -> T:
    """Choose a value by the precision that the formula is being recorded for."""
    return single if PRECISION.get() == 32 else double


def with_slopes(value: Real, *slopes: tuple[Real, Number]) -> Real:
    """`value`, with its derivatives given by hand as `(x, ∂value/∂x)`. Without any, it counts as a constant."""
    result = Real("copy", value)
    result.slopes = slopes
    return result


@contextmanager
def only_where(mask: Real | None) -> Iterator[None]:
    """What is computed within may be skipped if `mask` holds nowhere. Take it out by `where(mask, …)` afterwards."""
    token = _guard.set(mask)
    try:
        yield
    finally:
        _guard.reset(token)


def needed_by(x: Real) -> tuple[Real, ...]:
    return x.operands if x.guard is None else (*x.operands, x.guard)


def ancestors(results: Iterable[Real], parents: Callable[[Real], Iterable[Any]]) -> list[Real]:
    found, waiting = set(), list(results)
    while waiting:
        if (x := waiting.pop()) not in found:
            found.add(x)
            waiting += parents(x)
    return sorted(found, key=lambda x: x.serial)
