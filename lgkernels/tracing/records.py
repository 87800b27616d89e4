"""A formula as the list of its operations, which a back end translates, and that list read backwards.

A kernel holds a matrix, or any other vector, as a flat tuple of numbers. The annotation of the parameter that
it is passed to says what it stands for, and its length gives N or the group.

A dual item is a pair of such tuples: a value and its first-order change. If any argument is dual, so is each result.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from inspect import signature
from typing import Any, NamedTuple, TypeVar

from lgkernels.groups import GROUPS, Group
from lgkernels.tracing.changes import with_changes
from lgkernels.tracing.reals import PRECISION, Number, Real, ancestors, needed_by, real, where, with_slopes
from lgkernels.tracing.vectors import V, Vector

Formula = Callable[..., Any]
F = TypeVar("F", bound=Formula)

FORMULAS: dict[str, Formula] = {}


def formula(function: F) -> F:
    """Register a function as a formula, so that kernels can call it by its name."""
    assert function.__name__ not in FORMULAS
    FORMULAS[function.__name__] = function
    return function


class Record(NamedTuple):
    inputs: list[Real]
    steps: list[Real]  # in order, and only those that the result needs
    result: Any  # a `Real`, or nested tuples of them


@cache
def record(function: Formula, pattern: tuple[Any, ...], precision: int) -> Record:
    """Run the formula once, and list its operations. `pattern` is its arguments, with `...` for each unknown number."""
    token = PRECISION.set(precision)
    try:
        arguments = each_leaf(lambda leaf: Real("input") if leaf is ... else leaf, pattern)
        result = (_call_on_duals if any(map(is_dual, pattern)) else _call)(function, arguments)
    finally:
        PRECISION.reset(token)
    steps = ancestors(leaves(result), needed_by)
    return Record(list(filter(_is_real, leaves(arguments))), [x for x in steps if x.operands], result)


def derivative(function: Formula, results: int = 1) -> Formula:
    """`<name>_backward`, which takes each result's gradient and then the arguments, and gives that of each vector."""

    def backward(*given: Any) -> tuple[Any, ...]:
        grad, arguments = given[:results], given[results:]
        grads = gradients(list(leaves(_call(function, arguments))), list(leaves(grad)))
        return tuple(tuple(grads.get(x, 0) for x in each) for each in arguments if isinstance(each, tuple))

    backward.__name__ = f"{function.__name__}_backward"
    return formula(backward)


def with_gradient(value: V, argument: Vector, pull_back: Callable[[V], Vector]) -> V:
    """`value`, with a function that takes its gradient to that of `argument`."""
    # The backward pass runs from newer nodes to older. This node is older than every output, so their gradients are
    # complete when it is reached.
    node = with_slopes(real(0), *((x, 0) for x in argument))
    result = type(value)(*(with_slopes(x, (node, 0)) for x in value))
    node.pull_back = lambda grads: pull_back(type(value)(*(grads.get(x, 0) for x in result)))
    return result


def value_and_gradient(function: Callable[[V], Any], argument: V, grad: Vector) -> tuple[Any, V]:
    """The value of `function`, and its gradient for the incoming `grad`, within a formula."""
    argument = type(argument)(*(Real("copy", x) for x in argument))
    grads = gradients(list(value := function(argument)), list(grad))
    return value, type(argument)(*(grads.get(x, 0) for x in argument))


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    else:
        yield tree


def each_leaf(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, tuple | Vector):
        return tuple(each_leaf(function, branch) for branch in tree)
    return function(tree)


def is_dual(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], tuple)


def _is_real(x: object) -> bool:
    return isinstance(x, Real)


def _call(function: Formula, arguments: tuple[Any, ...]) -> Any:
    kinds = [parameter.annotation for parameter in signature(function).parameters.values()]
    kinds += [Any] * (len(arguments) - len(kinds))
    return each_leaf(real, function(*map(_as_kind, kinds, arguments)))


def _call_on_duals(function: Formula, arguments: tuple[Any, ...]) -> Any:
    result = _call(function, tuple(each[0] if is_dual(each) else each for each in arguments))
    changes = {x: change for each in arguments if is_dual(each) for x, change in zip(*each, strict=True)}
    pairs = with_changes(list(leaves(result)), changes)

    def dual(item: Any) -> Any:
        if isinstance(item, tuple) and isinstance(item[0], tuple):
            return tuple(map(dual, item))
        return tuple(zip(*(pairs[x] for x in leaves(item)), strict=True))

    return dual(result)


def _as_kind(kind: Any, argument: Any) -> Any:
    if kind in (Any, int, bool):
        return argument
    if kind is Group:
        return GROUPS[argument]
    if kind is Real:
        (number,) = leaves(argument)
        return real(number)
    # A type variable offers several forms.
    return next(form for form in getattr(kind, "__constraints__", [kind]) if form.fits(len(argument)))(*argument)


def gradients(results: list[Real], seeds: list[Real], within: set[Real] | None = None) -> dict[Real, Real]:
    """Differentiate backwards. Each gradient is summed in one go, which needs fewer registers than term by term.

    Given `within`, all other numbers count as constants.
    """
    terms: defaultdict[Real, list[tuple[Real, Number]]] = defaultdict(list)
    for result, seed in zip(results, seeds, strict=True):
        terms[result].append((seed, 1))
    grads = {}
    for x in reversed(ancestors(results, lambda x: (*x.operands, *(parent for parent, _ in x.slopes or ())))):
        if x in terms and (within is None or x in within):
            grads[x] = sum((grad * slope for grad, slope in terms[x]), real(0))
            for parent, grad, slope in _terms_for_parents(x, grads):
                terms[parent].append((grad, slope))
    return grads


def _terms_for_parents(x: Real, grads: dict[Real, Real]) -> list[tuple[Real, Real, Number]]:
    """One step of the chain rule. Anything but a polynomial must give its slopes by hand: see `with_slopes`."""
    grad = grads[x]
    if x.pull_back:
        return [(parent, share, 1) for (parent, _), share in zip(x.slopes or (), x.pull_back(grads), strict=True)]
    # A copy without slopes is a variable of its own: gradients end there, while changes pass through it.
    if x.slopes is not None or not x.operands or x.op == "copy":
        return [(parent, grad, slope) for parent, slope in x.slopes or ()]
    if x.op == "where":
        mask, a, b = x.operands
        return [(a, where(mask, grad, 0), 1), (b, where(mask, 0, grad), 1)]
    slopes: dict[str, tuple[Number, ...]] = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "mul": x.operands[::-1]}
    if x.op not in slopes:
        raise TypeError(f"{x.op} has no derivative of its own: give one by `with_slopes`")
    return [(parent, grad, slope) for parent, slope in zip(x.operands, slopes[x.op], strict=True)]
