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
from lgkernels.formulas.reals import Real
from lgkernels.formulas.records import FORMULAS, each_leaf, leaves, record
from lgkernels.formulas.repetition import Repetition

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


def _source(name: str, pattern: tuple[Any, ...], precision: int, widest: int, as_items: bool) -> str:
    """The parameters and the body. A result that is constant gets the shape of the `widest` input."""
    inputs, steps, result = record(FORMULAS[name], pattern, precision)
    while as_items and not (isinstance(result, tuple) and isinstance(result[0], tuple)):
        result = (result,)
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

    def returned(x: Any) -> str:
        if isinstance(x, tuple):
            return f"({', '.join(map(returned, x))},)"
        return names.get(x) or f"tl.full(x{widest}.shape, {literal(x)}, {floats})"

    def assignments(steps: list[Real]) -> Iterator[str]:
        for x in steps:
            if isinstance(x, Repetition):
                yield from loop(x)
            else:
                yield f"{named(x)} = {names[x.operands[1]] if x.op == 'after' else expression(x)}"

    def loop(x: Repetition) -> Iterator[str]:
        """It ends when no thread of the program goes on."""
        yield from (f"{named(y)} = {returned(z)}" for y, z in zip(x.carried, x.first, strict=True))
        yield f"while tl.max({names[x.carried[0]]}.to(tl.int32)) > 0:"
        yield from (f"    {line}" for line in assignments(x.steps))
        yield from (f"    {names[y]} = {returned(z)}" for y, z in zip(x.carried, x.updated, strict=True))

    lines = [*assignments(steps), f"return {returned(result)}"]
    return f"({', '.join(names[x] for x in inputs)}):\n" + "".join(f"    {line}\n" for line in lines)


@cache
def _function(name: str, *variant: Any) -> Any:
    source = _source(name, *variant)
    name = f"{name}_{hashlib.sha256(source.encode()).hexdigest()[:8]}"
    source, file = f"def {name}{source}", f"<formula {name}>"
    # Triton reads a function's text as a traceback would.
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope = {"__name__": __name__, "tl": tl}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope[name])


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
