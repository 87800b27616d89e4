"""Python functions that write LLVM instructions into the kernel that calls them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

INT = ir.IntType(64)
_SCALARS = {"i1": types.boolean, "i32": types.int32, "i64": types.int64, "float": types.f4, "double": types.f8}


class LanesType(types.Type):
    """A SIMD vector. Kernels only pass it on: all arithmetic is in formulas."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


class _StaticType(types.Dummy):
    def __init__(self, value: Any) -> None:
        self.value = value
        super().__init__(f"Static({value!r})")


register_model(_StaticType)(models.OpaqueModel)
unbox(_StaticType)(lambda kind, value, c: NativeValue(c.context.get_dummy_value()))


class Static:
    """An argument whose value macros see. Each value compiles a kernel of its own."""

    def __init__(self, value: Any) -> None:
        self._numba_type_ = _StaticType(value)


class Array(NamedTuple):
    """A contiguous numpy array, as a macro sees it."""

    data: Any
    shape: list[Any]


def macro(function: Callable[..., Any]) -> Any:
    """`function(builder, *arguments)` takes and returns LLVM values, or tuples of them. Integers arrive as 64 bits."""

    def write(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return function(builder, *_unpacked(context, builder, kinds, values))

    @cache
    def result_type(kinds: Any) -> Any:
        """Find the macro's result type by writing it into a function that is then thrown away."""
        context = cpu_target.target_context
        trial = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [context.get_value_type(kinds)]), "trial")
        return _type_of(write(context, ir.IRBuilder(trial.append_basic_block()), kinds, trial.args[0]))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # LLVM would spill registers to a stack aligned to 16 bytes, where most straddle two cache lines.
        builder.function.attributes.alignstack = 64
        # llvmlite writes that only beside another attribute.
        builder.function.attributes.add("nounwind")
        return _packed(context, builder, signature.return_type, write(context, builder, signature.args[0], values[0]))

    def typed(typing: Any, *arguments: Any) -> Any:
        kinds = types.StarArgTuple.from_types([types.unliteral(kind) for kind in arguments])
        return result_type(kinds)(kinds), lower

    typed.__name__ = function.__name__
    result = intrinsic(typed)
    result.function = function  # for other macros to call
    return result


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def opaque(builder: Any, value: Any) -> Any:
    """The same integer or pointer, of which the optimizer knows nothing."""
    return builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], side_effect=False)


def merged(builder: Any, by_block: dict[Any, Any]) -> Any:
    """The value of whichever block ran last."""
    result = builder.phi(next(iter(by_block.values())).type)
    for block, value in by_block.items():
        result.add_incoming(value, block)
    return result


def _unpacked(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_unpacked(context, builder, each, builder.extract_value(value, k)) for k, each in enumerate(kind)]
        return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else tuple(items)
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        array = context.make_array(kind)(context, builder, value)
        return Array(array.data, cgutils.unpack_tuple(builder, array.shape))
    if kind is types.none:
        return None
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return kind.value if isinstance(kind, _StaticType) else value


def _type_of(value: Any) -> Any:
    if value is None:
        return types.void
    if isinstance(value, tuple):
        return types.BaseTuple.from_types(list(map(_type_of, value)), type(value))
    if isinstance(value.type, ir.VectorType):
        return LanesType(_SCALARS[str(value.type.element)], value.type.count)
    return _SCALARS[str(value.type)]


def _packed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(value, tuple):
        return context.make_tuple(
            builder, kind, [_packed(context, builder, *pair) for pair in zip(kind, value, strict=True)]
        )
    return context.get_dummy_value() if value is None else value
