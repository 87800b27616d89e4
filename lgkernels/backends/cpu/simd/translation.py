"""Formulas as LLVM instructions on lanes.

A formula computes in the precision and the width of its first lanes of floats. Plain numbers are broadcast.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, wraps
from itertools import groupby
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import ir

from lgkernels.backends.cpu.simd.lanes import Lanes, bit_width, broadcast, holds_anywhere
from lgkernels.backends.cpu.simd.macros import call_llvm, macro, merged
from lgkernels.formulas.numbers.elementary import cos_sin_after, maximum, minimum
from lgkernels.tracing.reals import Real, by_precision, nearest_integer
from lgkernels.tracing.records import FORMULAS, Formula, each_leaf, leaves, record
from lgkernels.tracing.repetition import Repetition

_ARITHMETIC = {"add", "sub", "mul", "div"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_METHODS = {"neg": "fneg", "not": "not_", "and": "and_", "or": "or_", "xor": "xor", "shl": "shl", "shr": "lshr"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "round": "rint", "fma": "fma"}

# What rounding to single and to double precision leaves out of π/2.
_HALF_PI_REST = math.pi / 2 - float(np.float32(math.pi / 2)), 6.123233995736766e-17


def _cos_sin(x: Real) -> tuple[Real, Real]:
    k = nearest_integer(x * (2 / math.pi))
    rest = Real("fma", k, -by_precision(*_HALF_PI_REST), Real("fma", k, -math.pi / 2, x))
    # Where x no longer resolves a turn, the result must still lie on the circle.
    return cos_sin_after(k, minimum(maximum(rest, -0.9), 0.9))


def _is_float(value: Any) -> bool:
    return isinstance(getattr(value.type, "element", value.type), ir.FloatType | ir.DoubleType)


def _is_lanes(value: Any) -> bool:
    return isinstance(value.type, ir.VectorType)


def _instruction(builder: Any, op: str, operands: list[Lanes], floats: Any) -> Lanes:
    x = operands[0]
    if op in _ARITHMETIC and _is_float(x):
        return getattr(builder, f"f{op}")(*operands, flags=["contract"])
    if op in _COMPARISONS:
        return (builder.fcmp_ordered if _is_float(x) else builder.icmp_signed)(_COMPARISONS[op], *operands)
    if op in _INTRINSICS:
        name = f"llvm.{_INTRINSICS[op]}.v{floats.count}{floats.element.intrinsic_name}"
        return call_llvm(builder, name, floats, operands)
    match op:
        case "copy":
            return x
        case "where":
            return builder.select(*operands)
        case "bits":
            return builder.bitcast(x, ir.VectorType(ir.IntType(bit_width(floats.element)), floats.count))
        case "from_bits":
            return builder.bitcast(x, floats)
        case "from_word":
            return builder.uitofp(builder.trunc(x, ir.VectorType(ir.IntType(32), floats.count)), floats)
        case "cos" | "sin":
            return write(builder, _cos_sin, x)[op == "sin"]
    return getattr(builder, _METHODS.get(op, op))(*operands)


def write(builder: Any, formula: Formula, *arguments: Any) -> Any:
    """Append the formula's instructions, and return its results."""
    given = [leaf for leaf in leaves(arguments) if isinstance(leaf, ir.Value)]
    lanes = list(filter(_is_lanes, given))
    first = next(filter(_is_float, lanes + given), ir.DoubleType()(0))
    floats = first.type if _is_lanes(first) else ir.VectorType(first.type, lanes[0].type.count)
    pattern = each_leaf(lambda leaf: ... if isinstance(leaf, ir.Value) else leaf, arguments)
    inputs, steps, result = record(formula, pattern, bit_width(floats.element))

    def as_lanes(value: Any) -> Lanes:
        value = value if _is_lanes(value) else broadcast(builder, value, floats.count)
        if not _is_float(value) or value.type == floats:
            return value
        return (builder.fptrunc if bit_width(floats.element) == 32 else builder.fpext)(value, floats)

    known = dict(zip(inputs, map(as_lanes, given), strict=True))

    def value(x: Real, kind: Any = floats) -> Lanes:
        return known[x] if x.constant is None else ir.Constant(kind, [x.constant] * kind.count)

    def append_one(x: Real) -> Lanes:
        if isinstance(x, Repetition):
            return append_loop(x)
        if x.op == "after":
            return known[x.operands[1]]
        # A constant is an integer if the numbers beside it are.
        kind = next((known[y].type for y in x.operands[x.op == "where" :] if y.constant is None), floats)
        return _instruction(builder, x.op, [value(y, kind) for y in x.operands], floats)

    def append_loop(loop: Repetition) -> Lanes:
        before, (head, body, end) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        known.update({x: merged(builder, {before: value(y)}) for x, y in zip(loop.carried, loop.first, strict=True)})
        builder.cbranch(holds_anywhere(builder, known[loop.carried[0]]), body, end)
        builder.position_at_end(body)
        append(loop.steps)
        for x, y in zip(loop.carried, loop.updated, strict=True):
            known[x].add_incoming(value(y), builder.block)
        builder.branch(head)
        builder.position_at_end(end)
        return known[loop.carried[0]]

    def append(steps: list[Real]) -> None:
        for guard, group in groupby(steps, lambda x: x.guard):
            run, before = list(group), builder.block
            with nullcontext() if guard is None else builder.if_then(holds_anywhere(builder, known[guard])):
                for x in run:
                    known[x] = append_one(x)
                within = builder.block
            for x in () if guard is None else run:
                known[x] = merged(builder, {before: ir.Constant(known[x].type, None), within: known[x]})

    append(steps)
    return each_leaf(value, result)


@cache
def compiled(formula: Formula) -> Callable[..., Any]:
    """The formula, for kernels to call."""
    return macro(wraps(formula)(lambda builder, *arguments: write(builder, formula, *arguments)))


@macro
def apply(builder: Any, named: tuple[str, ...], *arguments: Any) -> Any:
    """The formula that a `Static` names, on the arguments in several tuples, and then any constant that it names."""
    return write(builder, FORMULAS[named[0]], *(each for several in arguments for each in several), *named[1:])


formulas: Any = ModuleType("formulas")
vars(formulas).update({name: compiled(formula) for name, formula in FORMULAS.items()})
