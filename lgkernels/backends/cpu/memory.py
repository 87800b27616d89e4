"""Moving lanes to and from C-contiguous arrays. Nothing here checks bounds."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lgkernels.backends.cpu.lanes import LanesType, call_llvm, lanes_of

_INT = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no register straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    assert array_type.layout == "C"
    return context.make_array(array_type)(context, builder, array).data


def _register_pointer(context: Any, builder: Any, signature: Any, values: Any, lanes: LanesType) -> Any:
    """The address of `array[index]`, where the array's last axis holds the lanes."""
    array_type, index_type = signature.args[:2]
    assert array_type.ndim == len(index_type) + 1 and array_type.layout == "C"
    array = context.make_array(array_type)(context, builder, values[0])
    offset = context.get_constant(types.intp, 0)
    for axis, axis_type in enumerate(index_type):
        position = context.cast(builder, builder.extract_value(values[1], axis), axis_type, types.intp)
        offset = builder.add(builder.mul(offset, builder.extract_value(array.shape, axis)), position)
    return builder.gep(builder.bitcast(array.data, context.get_value_type(lanes).as_pointer()), [offset])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, where the array's last axis holds one register."""
    lanes = lanes_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_register_pointer(context, builder, signature, values, lanes), align=4)

    return lanes(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`. Lanes known to be zero have no place in memory, and are skipped."""
    assert lanes_of(value) == lanes_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if not value.is_zero:
            builder.store(values[2], _register_pointer(context, builder, signature, values, value), align=4)

    return types.void(array, index, value), emit


@intrinsic
def load_run(typing: Any, array: Any, start: Any, like: Any) -> Any:
    """Consecutive elements of the flattened array, as many as `like` has lanes."""
    lanes = lanes_of(like).of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(data_pointer(context, builder, array, values[0]), [values[1]])
        return builder.load(builder.bitcast(pointer, context.get_value_type(lanes).as_pointer()), align=4)

    return lanes(array, types.intp, like), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to load the cache line of an element of the flattened array. It may lie past the end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.gep(data_pointer(context, builder, array, values[0]), [values[1]])
        for_reading, nearest_cache, is_data = _INT(0), _INT(3), _INT(1)
        arguments = [builder.bitcast(pointer, ir.IntType(8).as_pointer()), for_reading, nearest_cache, is_data]
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

    return types.void(array, types.intp), emit


def lane_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = data_pointer(context, builder, signature.args[0], values[0])
    return [builder.gep(data, [builder.extract_element(values[1], _INT(i))]) for i in range(signature.args[1].count)]


@intrinsic
def gather(typing: Any, array: Any, offsets: Any) -> Any:
    """Each lane's own element of the flattened array."""
    lanes = offsets.of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(context.get_value_type(lanes), ir.Undefined)
        for i, pointer in enumerate(lane_pointers(context, builder, signature, values)):
            result = builder.insert_element(result, builder.load(pointer), _INT(i))
        return result

    return lanes(array, offsets), emit


@intrinsic
def scatter(typing: Any, array: Any, offsets: Any, value: Any, mask: Any) -> Any:
    """The reverse of `gather`, for the lanes in `mask`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if not value.is_zero:
            for i, pointer in enumerate(lane_pointers(context, builder, signature, values)):
                with builder.if_then(builder.extract_element(values[3], _INT(i))):
                    builder.store(builder.extract_element(values[2], _INT(i)), pointer)

    return types.void(array, offsets, value, mask), emit
