"""Differentiating forwards: each number's first-order change, given those of the inputs."""

from collections.abc import Iterator

from lgkernels.tracing.reals import Number, Real, ancestors, needed_by, only_where, real, where
from lgkernels.tracing.repetition import Repetition

Changes = dict[Real, Real]


def changes_of(results: list[Real], changes: Changes) -> Changes:
    """Add the change of every number that the results need, with no `repeat`. Other inputs count as constants."""
    for x in ancestors(results, lambda x: (*x.operands, *(parent for parent, _ in x.slopes or ()))):
        if x not in changes:
            with only_where(x.guard):
                changes[x] = real(_change(x, changes))
    return changes


def with_changes(results: list[Real], changes: Changes) -> dict[Real, tuple[Real, Real]]:
    """Record the results anew, with each step's change right after it, so that no value waits long in a register."""
    steps = ancestors(results, _sources)
    carried = {x for loop in steps if isinstance(loop, Repetition) for x in loop.carried}
    new: dict[Real, Real] = {}

    def both(numbers: list[Real]) -> list[Real]:
        return [*(new[x] for x in numbers), *(changes[new[x]] for x in numbers)]

    for x in steps:
        with only_where(None if x.guard is None else new[x.guard]):
            if isinstance(x, Repetition):
                new[x] = Repetition(both(x.first), both(x.carried), both(x.updated))
            elif x in carried:
                new[x] = Real("input")
                changes[new[x]] = Real("input")
            elif x.op == "after":
                new[x], change = (Real("after", new[x.operands[0]], each) for each in both([x.operands[1]]))
                changes[new[x]] = change
            elif x.operands:
                new[x] = _copy(x, new)
                changes[new[x]] = real(_change(new[x], changes))
            else:
                # A constant is copied too, since its guard is among the old steps.
                new[x] = x if x.constant is None else real(x.constant)
                changes.setdefault(new[x], real(0))
    return {x: (new[x], changes[new[x]]) for x in results}


def _sources(x: Real) -> Iterator[Real]:
    yield from needed_by(x)
    if isinstance(x, Repetition):
        yield from (*x.carried, *x.updated)
    yield from (each for pair in x.slopes or () for each in pair if isinstance(each, Real))


def _copy(x: Real, new: dict[Real, Real]) -> Real:
    copy = Real(x.op, *(new[y] for y in x.operands))
    copy.pull_back = x.pull_back
    if x.slopes is not None:
        copy.slopes = tuple((new[y], new[slope] if isinstance(slope, Real) else slope) for y, slope in x.slopes)
    return copy


def _change(x: Real, changes: dict[Real, Real]) -> Number:
    """One step of the forward chain rule. Slopes given by hand come first, since they hold at degenerate points."""
    if x.slopes is not None and not any(parent.pull_back for parent, _ in x.slopes):
        return sum(changes[parent] * slope for parent, slope in x.slopes)
    (a, b, *_), (da, db, dc, *_) = (*x.operands, x, x), (*(changes[y] for y in x.operands), *[real(0)] * 3)
    match x.op:
        case "copy":
            return da
        case "neg":
            return -da
        case "add" | "sub" if b.op == "mul":
            # Each of the product's two changes joins the running sum by itself, so that it fuses with that sum.
            (p, q), sign = b.operands, 1 if x.op == "add" else -1
            return da + sign * changes[p] * q + sign * p * changes[q]
        case "add" | "sub":
            return da + db if x.op == "add" else da - db
        case "mul":
            return da * b + a * db
        case "where":
            return where(a, db, dc)
        case "abs":
            return where(a < 0, -da, da)
        case "div":
            return (da - x * db) * (1 / b)
        case "sqrt":
            return da * (0.5 / x)
        case "cos" | "sin":
            return da * (Real("cos", a) if x.op == "sin" else -Real("sin", a))
        case "repeat":
            raise TypeError("only `with_changes` follows a formula that repeats")
    # Masks, whole numbers and powers of two
    return 0
