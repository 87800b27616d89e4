"""The solution x of D x = b as a torch op. Its derivatives are further solves, on every back end and to any order."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lgkernels import backends
from lgkernels._torch_internals import with_forward_mode
from lgkernels.backends import reference
from lgkernels.ops.binding import bind
from lgkernels.ops.operators import new_operator, vmap_rule

# The tensors have equally many batch axes, which broadcast. `diagonal` is 1/2κ.
_PARAMETERS = "Tensor links, Tensor diagonal, Tensor csw, Tensor psi, float[] phases, bool has_clover, bool is_adjoint"


def _empty_field(links: Tensor, diagonal: Tensor, csw: Tensor, psi: Tensor, *_: Any) -> Tensor:
    batch = torch.broadcast_shapes(*(each.shape[: diagonal.ndim] for each in (links, diagonal, csw, psi)))
    return psi.new_empty((*batch, *psi.shape[diagonal.ndim :]))


wilson_dirac = bind("wilson_dirac", _PARAMETERS, _empty_field, is_selective=True)

# Even the reference needs an operator, since a solver branches on values.
_operator = new_operator(
    "solve", f"({_PARAMETERS}, float tolerance, str backend)", 1, _empty_field, torch.Tag.cudagraph_unsafe
)
torch.library.register_vmap(_operator, vmap_rule(_operator, has_weight=False))


class _Solve(torch.autograd.Function):
    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> Any:
        return vmap_rule(_solve, has_weight=False)(info, in_dims, *args)

    @staticmethod
    def forward(*args: Any) -> Tensor:
        return _operator(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3], output)
        ctx.save_for_forward(*inputs[:3], output)
        ctx.settings, ctx.source_shape = inputs[4:], inputs[3].shape

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient by b is λ = D⁻† grad, and the others are those of -Re λ† D x."""
        (*parts, x), (phases, has_clover, is_adjoint, tolerance, backend) = ctx.saved_tensors, ctx.settings
        of_source = _solve(*parts, *grads, phases, has_clover, not is_adjoint, tolerance, backend)
        of_parts, wanted = (None,) * 3, (*ctx.needs_input_grad[:3], False)
        if any(wanted):
            arguments = *parts, x, phases, has_clover, is_adjoint, backend
            of_parts = wilson_dirac.gradient((-of_source,), *arguments, wanted=wanted)[:3]  # type: ignore[attr-defined]
        return *of_parts, of_source.sum_to_size(ctx.source_shape), *[None] * len(ctx.settings)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """δx = D⁻¹(δb - δD x). Forward mode does not start within itself, so δD x is the gradient of a gradient."""
        with with_forward_mode():
            *parts, x = (forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors)
            rest = x, *ctx.settings[:3]
            pull_back = torch.func.vjp(lambda *parts: reference.wilson_dirac(*parts, *rest), *parts)[1]
            (change,) = torch.func.vjp(pull_back, x)[1](tangents[:3])
            return _solve(*parts, tangents[3] - change, *ctx.settings)


torch.library.register_autograd(_operator, _Solve.backward, setup_context=_Solve.setup_context)


def _solve(*args: Any) -> Tensor:
    return _operator(*args) if torch.compiler.is_compiling() else _Solve.apply(*args)


def solve(*args: Any) -> Tensor:
    """It takes the arguments of `wilson_dirac`, and then the tolerance."""
    return _solve(*args, backends.select(args[0].device))
