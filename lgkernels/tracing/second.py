"""Second derivatives, from a formula's first one. It may not `repeat`.

The derivative B(g, x) is linear in the gradient g. So for a direction v, what g gets is B read backwards in g alone,
and what x gets is the change of B along v.
"""

from typing import Any

from lgkernels.tracing.changes import changes_of
from lgkernels.tracing.reals import ancestors, real
from lgkernels.tracing.records import Formula, each_leaf, formula, gradients, leaves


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
