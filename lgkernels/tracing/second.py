"""Second derivatives, from a formula's first one. It may not `repeat`.

The derivative B(g, x) is linear in the gradient g. So for a direction v, what g gets is B read backwards in g alone,
and what x gets is the change of B along v.
"""

from typing import Any

from lgkernels.tracing.reals import Number, Real, only_where, real, where
from lgkernels.tracing.records import Formula, ancestors, each_leaf, formula, gradients, leaves


def second_derivative(backward: Formula) -> Formula:
    """`<name>_second`, which takes a direction for each vector and then the arguments of `<name>_backward`.

    It gives what the result's gradient gets, and then what each vector gets.
    """

    def second(*given: Any) -> tuple[Any, ...]:
        count = sum(isinstance(each, tuple) for each in given) // 2
        directions, grad, vectors = list(leaves(given[:count])), given[count], given[count + 1 : 2 * count + 1]
        first = each_leaf(real, backward(*given[count:]))
        results, linear = list(leaves(first)), set(grad)
        for x in ancestors(results, lambda x: x.operands):
            if not linear.isdisjoint(x.operands):
                linear.add(x)
        of_grad = gradients(results, directions, within=linear)
        changes = changes_of(results, dict(zip(leaves(vectors), directions, strict=True)))
        return tuple(of_grad.get(x, 0) for x in grad), *each_leaf(changes.__getitem__, first)

    second.__name__ = backward.__name__.replace("_backward", "_second")
    return formula(second)


def changes_of(results: list[Real], changes: dict[Real, Real]) -> dict[Real, Real]:
    """Differentiate forwards: each number's first-order change, given some. All other inputs count as constants."""
    for x in ancestors(results, lambda x: (*x.operands, *(parent for parent, _ in x.slopes or ()))):
        if x not in changes:
            with only_where(x.guard):
                changes[x] = real(_change(x, changes))
    return changes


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
            raise TypeError("a formula that repeats has no second derivative")
    # Masks, whole numbers and powers of two
    return 0
