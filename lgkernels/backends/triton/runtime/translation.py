"""Formulas as Triton functions, with an assignment for each operation. Kernels call them as `formulas.<name>`."""

import hashlib
import linecache
import math
from collections.abc import Iterator
from functools import cache, partial
from types import ModuleType
from typing import Any

import triton
import triton.language as tl

from lgkernels.backends.triton.runtime.internals import at_compile_time
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import FORMULAS, each_leaf, is_dual, leaves, record
from lgkernels.tracing.repetition import Repetition

# A literal keeps its digits only as the operand of one of these.
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^", "shl": "<<", "shr": ">>"}
_EXPRESSIONS = {
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "not": "~{}",
    "neg": "{} * -1",
    "copy": "{}",
    "where": "tl.where({}, {}, {})",
    "abs": "tl.abs({})",
    "round": "tl.floor({} + 0.5)",
    "cos": "tl.cos({})",
    "sin": "tl.sin({})",
    "bits": "{}.to(tl.uint{precision}, bitcast=True)",
    "from_word": "{}.to(tl.uint32).to(tl.float{precision})",
    "from_bits": "{}.to(tl.float{precision}, bitcast=True)",
}
# In single precision, Triton's plain division and root are approximations.
_BY_PRECISION = {
    32: {"div": "tl.div_rn({}, {})", "sqrt": "tl.sqrt_rn({})"},
    64: {"div": "{} / {}", "sqrt": "tl.sqrt({})"},
}
# For every load and store, Triton's coalescing pass takes a time that grows as the square of the kernel's length. So an
# op's formula beyond this many steps stays out of the kernel, as a function of single numbers that each thread calls.
_LONGEST_INLINED = 2500


@cache
def _function(name: str, pattern: tuple[Any, ...], precision: int, widest: int, as_items: bool) -> Any:
    """Translate a formula into a Triton function. A constant result gets the shape of the `widest` input."""
    inputs, steps, result = record(FORMULAS[name], pattern, precision)
    while as_items and _depth(result) < 2 + any(map(is_dual, pattern)):
        result = (result,)
    is_apart = as_items and len(steps) > _LONGEST_INLINED and not triton.knobs.runtime.interpret
    names, floats = {x: f"x{k}" for k, x in enumerate(inputs)}, f"tl.float{precision}"

    def named(x: Real) -> str:
        return names.setdefault(x, f"x{len(names)}")

    def literal(x: Real) -> str:
        return repr(x.constant) if math.isfinite(x.constant or 0) else f"float('{x.constant}')"

    def expression(x: Real) -> str:
        if x.op in _OPERATORS:
            return f" {_OPERATORS[x.op]} ".join(names.get(y) or literal(y) for y in x.operands)
        # A constant is an integer if the numbers beside it are.
        dtype = next((f"{names[y]}.dtype" for y in x.operands[x.op == "where" :] if y in names), floats)
        operands = (names.get(y) or f"tl.full((), {literal(y)}, {dtype})" for y in x.operands)
        return (_EXPRESSIONS | _BY_PRECISION[precision])[x.op].format(*operands, precision=precision)

    def returned(x: Real) -> str:
        return names.get(x) or f"tl.full(x{widest}.shape, {literal(x)}, {floats})"

    def assignments(steps: list[Real]) -> Iterator[str]:
        for x in steps:
            if isinstance(x, Repetition):
                yield from loop(x)
            else:
                yield f"{named(x)} = {names[x.operands[1]] if x.op == 'after' else expression(x)}"

    def loop(x: Repetition) -> Iterator[str]:
        """Translate a `repeat`. Within a kernel, the loop ends when no thread of the program goes on."""
        yield from (f"{named(y)} = {returned(z)}" for y, z in zip(x.carried, x.first, strict=True))
        going = names[x.carried[0]]
        yield f"while {going}:" if is_apart else f"while tl.max({going}.to(tl.int32)) > 0:"
        yield from (f"    {line}" for line in assignments(x.steps))
        yield from (f"    {names[y]} = {returned(z)}" for y, z in zip(x.carried, x.updated, strict=True))

    parameters, lines = ", ".join(names[x] for x in inputs), list(assignments(steps))
    if not is_apart:
        return _jitted(name, parameters, [*lines, f"return {_nested(result, map(returned, leaves(result)))}"])
    flat = tuple(leaves(result))
    inner = _jitted(name, parameters, [*lines, f"return {_nested(flat, map(returned, flat))}"], noinline=True)
    call = _jitted(f"{inner.__name__}_call", parameters, [f"return inner({parameters})"], inner)
    results = _nested(result, (f"results[{k}]" for k in range(len(flat))))
    lines = [f"results = tl.map_elementwise(inner, {parameters})", f"return {results}"]
    return _jitted(f"{inner.__name__}_each", parameters, lines, call)


def _depth(tree: Any) -> int:
    return 1 + _depth(tree[0]) if isinstance(tree, tuple) else 0


def _nested(tree: Any, texts: Iterator[str]) -> str:
    return f"({', '.join(_nested(branch, texts) for branch in tree)},)" if isinstance(tree, tuple) else next(texts)


def _jitted(name: str, parameters: str, lines: list[str], inner: Any = None, noinline: bool = False) -> Any:
    source = f"({parameters}):\n" + "".join(f"    {line}\n" for line in lines)
    name = f"{name}_{hashlib.sha256(source.encode()).hexdigest()[:8]}"
    source, file = f"def {name}{source}", f"<formula {name}>"
    # Triton reads a function's text as a traceback would.
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope = {"__name__": __name__, "tl": tl, "inner": inner}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope[name], noinline=noinline)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | tl.tuple):
        return tuple(map(_plain, value))
    return value.value if isinstance(value, tl.constexpr) else value


def _choose(name: Any, *arguments: Any, as_items: bool = False) -> tuple[Any, list[Any]]:
    arguments = _plain(arguments)
    tensors = [leaf for leaf in leaves(arguments) if isinstance(leaf, tl.tensor)]
    pattern = each_leaf(lambda leaf: ... if isinstance(leaf, tl.tensor) else leaf, arguments)
    precision = next((each.dtype.primitive_bitwidth for each in tensors if each.dtype.is_floating()), 32)
    widest = max(range(len(tensors)), key=lambda k: math.prod(_plain(tensors[k].shape)))
    return _function(_plain(name), pattern, precision, widest, as_items), tensors


def _choose_for_fields(name: Any, *arguments: Any) -> tuple[Any, list[Any]]:
    """The formula that a kernel is given by name. Its result is a tuple of items, and any constant comes last."""
    return _choose(name, *(each for each in _plain(arguments) if each is not None), as_items=True)


apply = at_compile_time(_choose_for_fields)

formulas: Any = ModuleType("formulas")
vars(formulas).update({name: at_compile_time(partial(_choose, name)) for name in FORMULAS})
