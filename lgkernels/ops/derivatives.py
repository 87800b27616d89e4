"""An op's autograd functions.

Second derivatives in plain autograd have kernels for some ops. The others, and higher ones,
differentiate the reference.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lgkernels import backends
from lgkernels._torch_internals import in_forward_mode, is_batched_gradient
from lgkernels.ops.operators import alone_or_all, is_plain, new_operator, run, vmap_rule


def with_derivatives(
    name: str,
    parameters: str,
    results: int,
    forward: Any,
    definition: Callable[..., Any],
    has_weight: bool,
    is_selective: bool,
    is_linear: bool,
    of_other_ops: Callable[..., Tensor] | None,
) -> Any:
    count = parameters.count("Tensor ")
    tensors = results + count  # those of the backward operator
    # It returns no list, since torch's batched gradients can loop only over an operator that returns tensors.
    operator = new_operator(
        f"{name}_backward",
        f"({''.join(f'Tensor grad{k}, ' for k in range(results))}{parameters}, str backend)",
        count,
        lambda *args: alone_or_all(tuple(tensor.new_empty(tensor.shape) for tensor in args[results:tensors])),
    )
    torch.library.register_vmap(operator, vmap_rule(operator, has_weight))

    def backward(*args: Any) -> tuple[Tensor, ...]:
        return (operator(*args),) if count == 1 else tuple(operator(*args))

    def first_derivative(*args: Any) -> tuple[Tensor, ...]:
        pull_back = torch.func.vjp(lambda *inputs: definition(*inputs, *args[tensors:-1]), *args[results:tensors])[1]
        return pull_back(alone_or_all(args[:results]))

    def second_derivative(grads: tuple[Tensor, ...], *args: Any) -> tuple[Tensor, ...]:
        if not torch.is_grad_enabled() and _are_plain(grads) and is_plain(args[:tensors]):
            if hasattr(backends.load(args[-1]), f"{name}_second") and (found := run(f"{name}_second", grads, *args)):
                return found
            if of_other_ops:
                with backends.use_backend(args[-1]):
                    return _twice_through(of_other_ops, grads, args[0], args[1:tensors], args[tensors:-1])
        return torch.func.vjp(lambda *inputs: first_derivative(*inputs, *args[tensors:]), *args[:tensors])[1](grads)

    kernel_gradient = _function(f"{name}_backward", backward, tensors, second_derivative)

    def gradient(grads: tuple[Tensor, ...], *args: Any, wanted: tuple[bool, ...] = ()) -> tuple[Tensor, ...]:
        """The last argument names the back end. Given which gradients are `wanted`, the others may hold anything."""
        if args[-1] == "reference" or in_forward_mode():
            return first_derivative(*grads, *args)
        if wanted and not torch.is_grad_enabled() and _are_plain(grads) and is_plain(args[:count]):
            return run(f"{name}_backward", *grads, *args[:-1], wanted, args[-1])
        if is_linear:
            args = *(tensor.detach() for tensor in args[:count]), *args[count:]
        # Under `create_graph` the gradient must itself be differentiable.
        return kernel_gradient.apply(*grads, *args) if torch.is_grad_enabled() else backward(*grads, *args)

    function = _function(name, forward, count, gradient)
    torch.library.register_autograd(forward, function.backward, setup_context=function.setup_context)
    return function, _direct(name, count, gradient, has_weight, is_selective), gradient


def _are_plain(grads: tuple[Tensor, ...]) -> bool:
    return is_plain(grads) and not any(map(is_batched_gradient, grads))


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


def _direct(
    name: str, count: int, gradient: Callable[..., tuple[Tensor, ...]], has_weight: bool, is_selective: bool
) -> Any:
    """`_function` for plain autograd, which skips the dispatcher.

    An op with a weight is long, so it may keep tensors for the gradients that are wanted.
    """

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *args: Any) -> Any:
            ctx.settings, ctx.wanted = args[count:], [ctx.needs_input_grad[:count]] * is_selective
            found = run(f"{name}_keeping", *args[:-1], *ctx.wanted, args[-1]) if has_weight else [run(name, *args)]
            ctx.save_for_backward(*args[:count], *found[1:])
            return found[0]

        @staticmethod
        def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
            saved, (*settings, backend) = ctx.saved_tensors, ctx.settings
            if torch.is_grad_enabled() or not _are_plain(grads):
                found = gradient(grads, *saved[:count], *ctx.settings)
            else:
                found = run(f"{name}_backward", *grads, *saved[:count], *settings, *ctx.wanted, *saved[count:], backend)
            return *found, *[None] * len(ctx.settings)

    Function.__name__ = Function.__qualname__ = name
    return Function
