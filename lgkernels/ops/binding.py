"""One binding to torch for every op and back end: autograd, `torch.func`, `torch.compile`.

The reference is plain torch, and needs none. For the other back ends an op is a pair of custom operators,
forward and backward.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lgkernels import backends
from lgkernels._torch_internals import in_forward_mode, in_func_transform
from lgkernels.backends import reference
from lgkernels.groups import GROUPS
from lgkernels.ops.derivatives import with_derivatives
from lgkernels.ops.operators import alone_or_all, is_plain, library, new_operator, run, vmap_rule, with_groups


def bind(
    name: str,
    parameters: str,
    *results: Callable[..., Tensor],
    differentiable: bool = True,
    has_weight: bool = False,
    is_selective: bool = False,
    is_linear: bool = False,
    of_other_ops: Callable[..., Tensor] | None = None,
) -> Callable[..., Any]:
    """Bind the back ends' function `name`. The result's attribute `gradient` is its backward pass.

    Args:
        parameters: its schema, tensors first.
        results: each makes an empty result from its arguments.
        has_weight: the last tensor has no batch axes. All others share theirs.
        is_selective: its backward pass learns which gradients are wanted. With a weight, so does its `<name>_keeping`.
        is_linear: its gradient does not depend on its tensors, so a second derivative need not go back through them.
        of_other_ops: the same function, for second derivatives that no `<name>_second` of the back ends gives.
    """
    count = parameters.count("Tensor ")
    plain_torch = getattr(reference, name)

    def definition(*args: Any) -> Any:
        return plain_torch(*with_groups(args))

    def fake(*args: Any) -> Any:
        return alone_or_all(tuple(result(*args[:-1]) for result in results))

    forward = new_operator(name, f"({parameters}, str backend)", len(results), fake)
    torch.library.register_vmap(forward, vmap_rule(forward, has_weight))
    function = direct = gradient = None
    if differentiable:
        function, direct, gradient = with_derivatives(
            name, parameters, len(results), forward, definition, has_weight, is_selective, is_linear, of_other_ops
        )

    def call(*args: Any) -> Any:
        backend = backends.select(args[0].device)
        if backend == "reference":
            return definition(*args)
        if is_plain(tensors := args[:count]):
            is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
            return direct.apply(*args, backend) if direct and is_recorded else run(name, *args, backend)
        if lacking := _beyond_operators():
            if backends.forced():
                raise NotImplementedError(f"the {backend} back end is forced, but has no {lacking}")
            return definition(*args)
        if function is None:
            return forward(*(tensor.detach() for tensor in args[:count]), *args[count:], backend)
        if torch.compiler.is_compiling():
            # Dynamo misreads an autograd function if no input needs a gradient, or one is passed twice.
            return forward(*args, backend)
        return function.apply(*args, backend)

    vars(call)["gradient"] = gradient
    return call


def bind_check(
    name: str, check: Callable[[Tensor], Tensor], result: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """An elementwise function that branches on values, which `torch.compile` and `vmap` allow only in an operator."""
    library.define(f"{name}(Tensor values) -> Tensor")
    library.impl(name, check, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.lgkernels, name).default
    torch.library.register_fake(operator, result)
    torch.library.register_vmap(operator, vmap_rule(operator, has_weight=False))
    return operator


def empty_like_first(first: Tensor, *_: Any) -> Tensor:
    return first.new_empty(first.shape)


def empty_algebra(m: Tensor, *rest: Any) -> Tensor:
    """An algebra element for each matrix. The group must be the last argument."""
    return m.new_empty((*m.shape[:-2], GROUPS[rest[-1]].dimension), dtype=m.dtype.to_real())


def empty_per_plane(links: Tensor, *_: Any) -> Tensor:
    return links.new_empty((*links.shape[:-3], math.comb(int(links.shape[-3]), 2), *links.shape[-2:]))


def empty_per_lattice(links: Tensor, *_: Any) -> Tensor:
    return links.new_empty(links.shape[: -3 - links.shape[-3]], dtype=links.dtype.to_real())


def _beyond_operators() -> str:
    """The feature of torch in use that only the reference supports, or an empty string."""
    if in_forward_mode():
        # A custom operator would drop the tangents without a word.
        return "forward-mode derivatives"
    if torch.compiler.is_compiling() and in_func_transform():
        return "torch.func transforms within torch.compile"
    return ""
