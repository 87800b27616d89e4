"""Second derivatives. `<name>_second(directions, grad, *arguments)` is the backward pass of `<name>_backward`.

The Hessian is symmetric, so that is the change of the op and of its gradients along the directions. The ops here find
it by running on `Dual` tensors.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, change_in
from lgkernels.backends.compiled.base import Grads, Ops
from lgkernels.backends.compiled.second_of_maps import Directions


def _by_duals(name: str) -> Callable[..., Grads]:
    def second(ops: Ops, directions: Directions, *arguments: Any) -> Grads:
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        grads, inputs = tensors[: -len(directions)], tensors[-len(directions) :]
        given = *map(Dual.of, inputs, directions), *arguments[len(tensors) :]
        values = getattr(ops, name)(*given)
        gradients = getattr(ops, f"{name}_backward")(*map(Dual.of, grads), *given)
        return tuple(map(change_in, (*(values if len(grads) > 1 else [values]), *gradients)))

    return second


class SecondOps(Ops):
    wilson_line_second = _by_duals("wilson_line")
    weighted_lines_second = _by_duals("weighted_lines")
    plaquettes_second = _by_duals("plaquettes")
    staples_second = _by_duals("staples")
    transport_second = _by_duals("transport")
    transport_columns_second = _by_duals("transport_columns")
    wilson_action_second = _by_duals("wilson_action")
    wilson_force_second = _by_duals("wilson_force")
    loop_action_second = _by_duals("loop_action")
    loop_force_second = _by_duals("loop_force")
    stout_second = _by_duals("stout")
    stout_layer_second = _by_duals("stout_layer")
    unsmear_second = _by_duals("unsmear")
    gradient_flow_second = _by_duals("gradient_flow")
    field_strength_second = _by_duals("field_strength")
    energy_density_second = _by_duals("energy_density")
    clover_charge_second = _by_duals("clover_charge")
