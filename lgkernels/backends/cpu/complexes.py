"""Complex numbers in lanes: a register of real parts and one of imaginary parts."""

import operator
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from lgkernels.backends.cpu import elementary
from lgkernels.backends.cpu.elementary import atan2, binary_scale, cos_sin, maximum
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import (
    Lanes,
    LanesType,
    Mask,
    any_lane,
    broadcast,
    by_precision,
    full,
    lanes_of,
    sqrt,
    where,
)

Complex: TypeAlias = Any


class ComplexType(types.Type):
    def __init__(self, part: LanesType) -> None:
        self.part = part
        super().__init__(f"Complex({part})")


@register_model(ComplexType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, complex_type: ComplexType) -> None:
        super().__init__(manager, complex_type, [("real", complex_type.part), ("imag", complex_type.part)])


make_attribute_wrapper(ComplexType, "real", "real")
make_attribute_wrapper(ComplexType, "imag", "imag")


@intrinsic
def cartesian(typing: Any, real: Any, imag: Any) -> Any:
    result = ComplexType(lanes_of(real))
    return result(real, imag), lambda context, builder, _, parts: cgutils.make_anonymous_struct(builder, parts)


def _define(function: Any, name: str) -> None:
    """`+`, `-` or `*` between complex lanes and complex lanes, real lanes or a real number."""

    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, ComplexType) else b if isinstance(b, ComplexType) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def parts(value: Any, kind: Any) -> list[Any]:
            if isinstance(kind, ComplexType):
                return [builder.extract_value(value, k) for k in range(2)]
            return [broadcast(context, builder, value, kind, signature.return_type.part), None]

        def apply(name: str, x: Any, y: Any) -> Any:
            """None stands for zero."""
            if x is not None and y is not None:
                return getattr(builder, f"f{name}")(x, y, flags=["contract"])
            if name == "mul" or y is None:
                return None if name == "mul" else x
            return y if name == "add" else builder.fneg(y)

        (a, b), (c, d) = map(parts, values, signature.args)
        if name == "mul":
            real = apply("sub", apply("mul", a, c), apply("mul", b, d))
            imag = apply("add", apply("mul", a, d), apply("mul", b, c))
        else:
            real, imag = apply(name, a, c), apply(name, b, d)
        return cgutils.make_anonymous_struct(builder, [real, imag])

    lower_builtin(function, ComplexType, ComplexType)(lower)
    for other in LanesType, types.Number:
        lower_builtin(function, ComplexType, other)(lower)
        lower_builtin(function, other, ComplexType)(lower)


for _name in "add", "sub", "mul":
    _define(getattr(operator, _name), _name)


@inline
def conj(z: Complex) -> Complex:
    return cartesian(z.real, -z.imag)


@inline
def pick(mask: Mask, z: Complex, w: Complex) -> Complex:
    return cartesian(where(mask, z.real, w.real), where(mask, z.imag, w.imag))


@inline
def constant(like: Lanes, value: float) -> Complex:
    return cartesian(full(like, value), full(like, 0))


@inline
def size(z: Complex) -> Lanes:
    """Within √2 of |z|, with no square to overflow."""
    return maximum(abs(z.real), abs(z.imag))


@inline
def positive(x: Lanes) -> Lanes:
    """x ≥ 0, raised to where its reciprocal is finite."""
    return maximum(x, by_precision(x, 2.0**-126, 2.0**-1022))


@inline
def norm_squared(z: Complex) -> Lanes:
    return z.real * z.real + z.imag * z.imag


@inline
def reciprocal(z: Complex) -> Complex:
    """1/z, and 0 at 0."""
    shrink = binary_scale(size(z))[1]
    z = z * shrink
    return conj(z) * (1 / positive(norm_squared(z))) * shrink


@inline
def root(z: Complex) -> Complex:
    """The principal square root."""
    scale, shrink = binary_scale(size(z))
    major = sqrt(0.5 * (scale * sqrt(norm_squared(z * shrink)) + abs(z.real)))
    minor = 0.5 * abs(z.imag) / positive(major)
    imag = where(z.real < 0, major, minor)
    return cartesian(where(z.real < 0, minor, major), where(z.imag < 0, -imag, imag))


@inline
def exp(z: Complex) -> Complex:
    cos, sin = cos_sin(z.imag)
    return cartesian(cos, sin) * elementary.exp(z.real)


@inline
def log(z: Complex) -> Complex:
    """The principal logarithm, with +iπ on the cut."""
    square = norm_squared(z)
    real = 0.5 * elementary.log_of_normal(square)
    # Only extreme sizes are scaled, so that near the unit circle the result has a single rounding.
    extreme = ~((square > 2.0**-80) & (square < 2.0**80))
    if any_lane(extreme):
        scale, shrink = binary_scale(size(z))
        real = where(extreme, 0.5 * elementary.log(norm_squared(z * shrink)) + elementary.log_of_normal(scale), real)
    return cartesian(real, atan2(z.imag, z.real))


@inline
def series(z: Complex, coefficients: np.ndarray, single_terms: int, double_terms: int) -> Complex:
    terms = by_precision(z.real, single_terms, double_terms)
    total = constant(z.real, coefficients[terms - 1])
    for k in range(2, terms + 1):
        total = total * z + coefficients[terms - k]
    return total
