"""One binding to torch for every op and back end: autograd, `torch.func`, `torch.compile`.

The reference is plain torch, and needs none. For the other back ends an op is a pair of custom operators,
forward and backward. Second derivatives in plain autograd have kernels for some ops. All others, and
higher ones, differentiate the reference.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lgkernels import backends
from lgkernels._torch_internals import in_dispatch_mode, in_forward_mode, in_func_transform
from lgkernels.backends import reference
from lgkernels.groups import GROUPS

_library = torch.library.Library("lgkernels", "DEF")
_PLAIN_TYPES = {Tensor, torch.nn.Parameter}


def bind(
    name: str,
    parameters: str,
    *results: Callable[..., Tensor],
    differentiable: bool = True,
    has_weight: bool = False,
    of_other_ops: Callable[..., Tensor] | None = None,
) -> Callable[..., Any]:
    """Bind the back ends' function `name`.

    Args:
        parameters: its schema, tensors first.
        results: each makes an empty result from its arguments.
        has_weight: the last tensor has no batch axes. All others share theirs.
        of_other_ops: the same function, for second derivatives where the back ends have no `<name>_second`.
    """
    count = parameters.count("Tensor ")
    plain_torch = getattr(reference, name)

    def definition(*args: Any) -> Any:
        return plain_torch(*_with_groups(args))

    def fake(*args: Any) -> Any:
        return _alone_or_all(tuple(result(*args[:-1]) for result in results))

    forward = _operator(name, f"({parameters}, str backend) -> ({', '.join(['Tensor'] * len(results))})", fake)
    torch.library.register_vmap(forward, _vmap_rule(forward, has_weight))
    function = direct = None
    if differentiable:
        function, direct = _with_derivatives(
            name, parameters, len(results), forward, definition, has_weight, of_other_ops
        )

    def call(*args: Any) -> Any:
        backend = backends.select(args[0].device)
        if backend == "reference":
            return definition(*args)
        if _is_plain(tensors := args[:count]):
            is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
            return direct.apply(*args, backend) if direct and is_recorded else _run(name, *args, backend)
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

    return call


def bind_check(
    name: str, check: Callable[[Tensor], Tensor], result: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """An elementwise function that branches on values, which `torch.compile` and `vmap` allow only in an operator."""
    _library.define(f"{name}(Tensor values) -> Tensor")
    _library.impl(name, check, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.lgkernels, name).default
    torch.library.register_fake(operator, result)
    torch.library.register_vmap(operator, _vmap_rule(operator, has_weight=False))
    return operator


def empty_like_first(first: Tensor, *_: Any) -> Tensor:
    return first.new_empty(first.shape)


def empty_algebra(m: Tensor, *rest: Any) -> Tensor:
    """The group is the last argument."""
    return m.new_empty((*m.shape[:-2], GROUPS[rest[-1]].dimension), dtype=m.dtype.to_real())


def empty_per_plane(links: Tensor, *_: Any) -> Tensor:
    return links.new_empty((*links.shape[:-3], math.comb(int(links.shape[-3]), 2), *links.shape[-2:]))


def empty_per_lattice(links: Tensor, *_: Any) -> Tensor:
    return links.new_empty(links.shape[: -3 - links.shape[-3]], dtype=links.dtype.to_real())


def _alone_or_all(tensors: tuple[Tensor, ...]) -> Any:
    return tensors[0] if len(tensors) == 1 else tensors


def _with_groups(args: tuple[Any, ...]) -> list[Any]:
    """An operator's schema has no place for a group but as its name."""
    return [GROUPS[arg] if isinstance(arg, str) else arg for arg in args]


def _run(name: str, *args: Any) -> Any:
    """The last argument names the back end."""
    return getattr(backends.load(args[-1]), name)(*_with_groups(args[:-1]))


def _beyond_operators() -> str:
    """What is asked for, if only the reference can do it."""
    if in_forward_mode():
        # A custom operator would drop the tangents without a word.
        return "forward-mode derivatives"
    if torch.compiler.is_compiling() and in_func_transform():
        return "torch.func transforms within torch.compile"
    return ""


def _is_plain(tensors: tuple[Tensor, ...]) -> bool:
    """Whether nothing traces or transforms the call, so that it can skip the dispatcher."""
    if torch.compiler.is_compiling() or in_func_transform() or in_forward_mode():
        return False
    return not (in_dispatch_mode() or torch.jit.is_tracing()) and _PLAIN_TYPES.issuperset(map(type, tensors))


def _operator(name: str, schema: str, fake: Callable[..., Any]) -> Any:
    _library.define(name + schema)
    _library.impl(name, partial(_run, name), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.lgkernels, name).default
    torch.library.register_fake(operator, fake)
    return operator


def _with_derivatives(
    name: str,
    parameters: str,
    results: int,
    forward: Any,
    definition: Callable[..., Any],
    has_weight: bool,
    of_other_ops: Callable[..., Tensor] | None,
) -> Any:
    count = parameters.count("Tensor ")
    tensors = results + count  # those of the backward operator
    backward = _operator(
        f"{name}_backward",
        f"({''.join(f'Tensor grad{k}, ' for k in range(results))}{parameters}, str backend) -> Tensor[]",
        lambda *args: [tensor.new_empty(tensor.shape) for tensor in args[results:tensors]],
    )
    torch.library.register_vmap(backward, _vmap_rule(backward, has_weight))

    def first_derivative(*args: Any) -> tuple[Tensor, ...]:
        pull_back = torch.func.vjp(lambda *inputs: definition(*inputs, *args[tensors:-1]), *args[results:tensors])[1]
        return pull_back(_alone_or_all(args[:results]))

    def second_derivative(grads: tuple[Tensor, ...], *args: Any) -> tuple[Tensor, ...]:
        if not torch.is_grad_enabled() and _is_plain((*grads, *args[:tensors])):
            if of_other_ops:
                with backends.use_backend(args[-1]):
                    return _twice_through(of_other_ops, grads, args[0], args[1:tensors], args[tensors:-1])
            if hasattr(backends.load(args[-1]), f"{name}_second") and (found := _run(f"{name}_second", grads, *args)):
                return found
        return torch.func.vjp(lambda *inputs: first_derivative(*inputs, *args[tensors:]), *args[:tensors])[1](grads)

    kernel_gradient = _function(f"{name}_backward", lambda *args: tuple(backward(*args)), tensors, second_derivative)

    def gradient(grads: tuple[Tensor, ...], *args: Any) -> tuple[Tensor, ...]:
        # Under `create_graph` the gradient must itself be differentiable.
        return kernel_gradient.apply(*grads, *args) if torch.is_grad_enabled() else backward(*grads, *args)

    function = _function(name, forward, count, gradient)
    torch.library.register_autograd(forward, function.backward, setup_context=function.setup_context)
    return function, _direct(name, count, gradient, has_weight)


@torch.enable_grad()
def _twice_through(
    function: Callable[..., Tensor],
    directions: tuple[Tensor, ...],
    grad: Tensor,
    inputs: tuple[Tensor, ...],
    settings: tuple[Any, ...],
) -> tuple[Tensor, ...]:
    leaves = [tensor.detach().requires_grad_() for tensor in (grad, *inputs)]
    first = torch.autograd.grad(
        function(*leaves[1:], *settings), leaves[1:], leaves[0], create_graph=True, allow_unused=True
    )
    used = [pair for pair in zip(first, directions, strict=True) if pair[0] is not None]
    return torch.autograd.grad([each for each, _ in used], leaves, [each for _, each in used], materialize_grads=True)


def _function(name: str, operator: Any, count: int, gradient: Callable[..., tuple[Tensor, ...]]) -> Any:
    """An autograd function whose first `count` arguments are tensors. `torch.func` refuses bare operators."""

    class Function(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*args: Any) -> Any:
            return operator(*args)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.save_for_backward(*inputs[:count])
            ctx.settings = inputs[count:]

        @staticmethod
        def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
            return *gradient(grads, *ctx.saved_tensors, *ctx.settings), *[None] * len(ctx.settings)

    Function.__name__ = Function.__qualname__ = name
    return Function


def _direct(name: str, count: int, gradient: Callable[..., tuple[Tensor, ...]], has_weight: bool) -> Any:
    """`_function` for plain autograd, which skips the dispatcher.

    An op with a weight is long, so it learns which gradients are wanted, and may keep tensors for them.
    """

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *args: Any) -> Any:
            ctx.settings, ctx.wanted = args[count:], [ctx.needs_input_grad[:count]] * has_weight
            found = _run(f"{name}_keeping", *args[:-1], *ctx.wanted, args[-1]) if has_weight else [_run(name, *args)]
            ctx.save_for_backward(*args[:count], *found[1:])
            return found[0]

        @staticmethod
        def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
            saved, (*settings, backend) = ctx.saved_tensors, ctx.settings
            if torch.is_grad_enabled() or not _is_plain(grads):
                found = gradient(grads, *saved[:count], *ctx.settings)
            else:
                found = _run(
                    f"{name}_backward", *grads, *saved[:count], *settings, *ctx.wanted, *saved[count:], backend
                )
            return *found, *[None] * len(ctx.settings)

    Function.__name__ = Function.__qualname__ = name
    return Function


def _vmap_rule(operator: Any, has_weight: bool) -> Callable[..., Any]:
    """The mapped axis becomes one more batch axis. Weights have none, so their ops take a loop."""

    def rule(info: Any, dims: Any, *args: Any) -> tuple[Any, Any]:
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        settings = args[len(tensors) :]
        stacked = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, dims, strict=False)
        ]
        if not has_weight:
            return operator(*stacked, *settings), 0
        results = [operator(*items, *settings) for items in zip(*stacked, strict=True)]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return [torch.stack(parts) for parts in zip(*results, strict=True)], 0

    return rule
