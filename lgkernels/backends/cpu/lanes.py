"""One SIMD register as a Numba type, with Python's operators.

Plain numbers are broadcast to the lanes' own precision, so float32 is never promoted. Comparisons give
masks for `where`. `zero` gives lanes that are known to vanish, and arithmetic on them is never emitted:
that is how the U(2) formulas compile to SU(2) kernels of half the cost.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Narrower processors take two registers for each: some kernels need four lanes of float64.
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
REGISTERS = 32 if "+avx512f" in _FEATURES else 16


def lane_count(dtype: Any) -> int:
    return REGISTER_BYTES // np.dtype(dtype).itemsize


class LanesType(types.Type):
    def __init__(self, dtype: Any, count: int, is_zero: bool = False) -> None:
        self.dtype, self.count, self.is_zero = dtype, count, is_zero
        super().__init__(f"{'Zero' if is_zero else 'Lanes'}({dtype}, {count})")

    def of(self, dtype: Any) -> "LanesType":
        return LanesType(dtype, self.count)

    def unify(self, context: Any, other: Any) -> "LanesType | None":
        same = isinstance(other, LanesType) and other.of(other.dtype) == self.of(self.dtype)
        return self.of(self.dtype) if same else None


def lanes_of(source: Any) -> LanesType:
    """The lanes that go with a real array, or with other lanes."""
    count = source.count if isinstance(source, LanesType) else REGISTER_BYTES * 8 // source.dtype.bitwidth
    return LanesType(source.dtype, count)


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


@lower_cast(LanesType, LanesType)
def _forget_zero(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return value


def shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def broadcast(context: Any, builder: Any, value: Any, source: Any, lanes: LanesType) -> Any:
    if isinstance(source, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, lanes.dtype), ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * lanes.count)


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def mangled(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _is_zero(operand: Any) -> bool:
    return isinstance(operand, LanesType) and operand.is_zero


def _common(*operands: Any) -> LanesType | None:
    """The one lane type among lanes and numbers."""
    kinds = {lanes_of(operand) for operand in operands if isinstance(operand, LanesType)}
    plain = all(isinstance(operand, LanesType | types.Number) for operand in operands)
    return kinds.pop() if len(kinds) == 1 and plain else None


def _define(function: Any, result_type: Callable[..., Any], emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda a, b: (lanes := _common(a, b)) and result_type(lanes, a, b)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes
        a, b = (broadcast(context, builder, *pair, lanes) for pair in zip(values, signature.args, strict=True))
        return emit(builder, lanes, signature, a, b)

    for operands in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *operands)(lower)


def _define_arithmetic(name: str, on_floats: str, on_integers: str) -> None:
    def result_type(lanes: LanesType, a: Any, b: Any) -> LanesType:
        vanishes = {"mul": any, "add": all, "sub": all}.get(name, lambda _: False)(map(_is_zero, (a, b)))
        return LanesType(lanes.dtype, lanes.count, vanishes)

    def emit(builder: Any, lanes: LanesType, signature: Any, a: Any, b: Any) -> Any:
        if signature.return_type.is_zero:
            return ir.Constant(a.type, None)
        if name in ("add", "sub") and _is_zero(signature.args[1]):
            return a
        if name in ("add", "sub") and _is_zero(signature.args[0]):
            return b if name == "add" else builder.fneg(b)
        if isinstance(lanes.dtype, types.Float):
            return getattr(builder, on_floats)(a, b, flags=["contract"])
        return getattr(builder, on_integers)(a, b)

    for function in f"__{name}__", f"__i{name}__":
        _define(getattr(operator, function), result_type, emit)


def _define_comparison(name: str, symbol: str) -> None:
    def emit(builder: Any, lanes: LanesType, signature: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(lanes.dtype, types.Float) else builder.icmp_signed
        return compare(symbol, a, b)

    _define(getattr(operator, name), lambda lanes, a, b: lanes.of(types.boolean), emit)


for _row in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
]:
    _define_arithmetic(*_row)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_comparison(_name, _symbol)


def _define_unary(function: Any, emit: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda context: lambda x: x if isinstance(x, LanesType) else None)
    lower_builtin(function, LanesType)(lambda context, builder, signature, values: emit(builder, values[0]))


_define_unary(operator.neg, lambda builder, x: builder.fneg(x))
_define_unary(operator.invert, lambda builder, x: builder.not_(x))
_define_unary(abs, lambda builder, x: call_llvm(builder, f"llvm.fabs.{mangled(x.type)}", x.type, [x]))


def _elementwise(name: str, operands: tuple[Any, ...]) -> Any:
    lanes = _common(*operands)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert lanes
        vectors = [broadcast(context, builder, *pair, lanes) for pair in zip(values, operands, strict=True)]
        return call_llvm(builder, f"llvm.{name}.{mangled(vectors[0].type)}", vectors[0].type, vectors)

    return lanes and (lanes(*operands), emit)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _elementwise("sqrt", (x,))


@intrinsic
def nearest_integer(typing: Any, x: Any) -> Any:
    return _elementwise("rint", (x,))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with a single rounding, where accuracy depends on that."""
    return _elementwise("fma", (a, b, c))


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    lanes = _common(a, b)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert lanes
        return builder.select(
            values[0], *(broadcast(context, builder, values[i], signature.args[i], lanes) for i in (1, 2))
        )

    return lanes and ((a if _is_zero(a) and _is_zero(b) else lanes)(mask, a, b), emit)


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@intrinsic
def full(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane. `like` is an array or lanes, and gives the precision."""
    lanes = lanes_of(like)
    return lanes(like, value), lambda context, builder, _, values: broadcast(context, builder, values[1], value, lanes)


@intrinsic
def zero(typing: Any, like: Any) -> Any:
    lanes = LanesType(like.dtype, lanes_of(like).count, is_zero=True)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def width(typing: Any, like: Any) -> Any:
    """The number of lanes, as a constant."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, lanes_of(like).count)


@intrinsic
def by_precision(typing: Any, like: Any, single: Any, double: Any) -> Any:
    choice = 1 if like.dtype == types.float32 else 2
    return (like, single, double)[choice](like, single, double), lambda context, builder, _, values: values[choice]


@intrinsic
def convert(typing: Any, x: Any, like: Any) -> Any:
    """`x` in the dtype of `like`, an array, lanes or a number. Floats become integers by truncation."""
    dtype = like if isinstance(like, types.Number) else like.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = context.get_value_type(signature.return_type)
        if x.dtype == dtype:
            return values[0]
        widens = dtype.bitwidth > x.dtype.bitwidth
        from_float, to_float = isinstance(x.dtype, types.Float), isinstance(dtype, types.Float)
        if from_float and not to_float:
            # NaN must not become an undefined integer.
            return builder.fptosi(
                builder.select(
                    builder.fcmp_ordered("==", values[0], values[0]), values[0], ir.Constant(values[0].type, None)
                ),
                target,
            )
        if from_float:
            return (builder.fpext if widens else builder.fptrunc)(values[0], target)
        if to_float:
            return (builder.sitofp if x.dtype.signed else builder.uitofp)(values[0], target)
        if dtype.bitwidth == x.dtype.bitwidth:
            return values[0]
        return (builder.sext if widens else builder.trunc)(values[0], target)

    return x.of(dtype)(x, like), emit


@intrinsic
def reinterpret(typing: Any, x: Any) -> Any:
    """The bits of floats as integers, or the reverse."""
    kind = "int" if isinstance(x.dtype, types.Float) else "float"
    lanes = x.of(getattr(types, f"{kind}{x.dtype.bitwidth}"))
    return lanes(x), lambda context, builder, _, values: builder.bitcast(values[0], context.get_value_type(lanes))


@intrinsic
def lane(typing: Any, x: Any, index: Any) -> Any:
    return x.dtype(x, index), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def with_lane(typing: Any, x: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], context.cast(builder, values[2], value, x.dtype), values[1])

    return lanes_of(x)(x, index, value), emit


@intrinsic
def permute(typing: Any, x: Any, order: Any) -> Any:
    """Lane i takes lane `order[i]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        if not x.is_zero:
            # LLVM turns this pattern into one variable shuffle.
            for i in map(ir.IntType(32), range(x.count)):
                source = builder.extract_element(values[1], i)
                result = builder.insert_element(result, builder.extract_element(values[0], source), i)
        return result

    return x(x, order), emit


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, … as int64."""
    lanes = lanes_of(like).of(types.int64)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), list(range(lanes.count)))


@intrinsic
def fold_pair(typing: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring lanes: those of `a` in the lower half, those of `b` in the upper."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*(shuffle(builder, values[0], values[1], range(odd, 2 * a.count, 2)) for odd in (0, 1)))

    return a(a, b), emit


@intrinsic
def join(typing: Any, a: Any, b: Any) -> Any:
    """Lanes twice as wide. Their instructions come in independent pairs, which fills the gaps in a long chain."""
    lanes = LanesType(a.dtype, 2 * a.count)
    return lanes(a, b), lambda context, builder, _, values: shuffle(builder, values[0], values[1], range(lanes.count))


@intrinsic
def halves(typing: Any, x: Any) -> Any:
    """The reverse of `join`."""
    count = x.count // 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [shuffle(builder, values[0], values[0], range(start, start + count)) for start in (0, count)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(LanesType(x.dtype, count), 2)(x), emit
