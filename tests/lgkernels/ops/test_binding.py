"""Every op behaves as a torch op, on every back end."""

from itertools import product

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lgkernels as lg
from tests.lgkernels.cases import (
    CASES,
    CASES_OF_EVERY_SIZE,
    LIGHT,
    ONE_GROUP_OF_EACH_SIZE,
    ONE_OF_EACH_KIND,
    assert_near,
    case,
    normal,
    unusual_torch,
    value_and_gradients,
)
from tests.marks import DOUBLE, SINGLE, in_turn, matrix, quick, slow_case

SHAPES = [((), (2, 2)), ((3,), (3, 5)), ((2, 1, 2), (2, 3, 4)), ((1,), (3, 2, 2, 3))]


def ops_on(*backends):
    """The binding is the same for both compiled back ends, so Triton's slow interpreter gets one op of each kind."""
    names = {
        "reference": ONE_GROUP_OF_EACH_SIZE,
        "cpu": ONE_GROUP_OF_EACH_SIZE,
        "triton": [*ONE_OF_EACH_KIND, "matmul"],
    }
    fast = {
        "reference": ONE_OF_EACH_KIND,
        "cpu": [*ONE_OF_EACH_KIND, "stout_layer-inverse-U2", "LoopAction", "WilsonDirac", "hop"],
        "triton": ["matmul"],
    }
    cases = [(name, backend) for backend in backends for name in names[backend]]
    return matrix("name backend", [case if case[0] in fast[case[1]] else slow_case(*case) for case in cases])


every_op, every_compiled_op = ops_on("reference", "cpu", "triton"), ops_on("cpu", "triton")


def on_reference(function, *inputs):
    with lg.use_backend("reference"):
        return value_and_gradients(function, *inputs)


def energy(function):
    """A real number that depends on every entry of the result, nonlinearly."""

    def loss(*inputs):
        value = function(*inputs)
        value = torch.view_as_real(value) if value.is_complex() else value
        return (value + 0.3).square().sum()

    return loss


# Triton's single precision is checked in backends/triton/test_variants.py. Its heavy ops get the smallest lattice.
VALUES = [
    *product(CASES_OF_EVERY_SIZE, SHAPES, [SINGLE, DOUBLE], ["cpu"]),
    *in_turn(LIGHT, SHAPES[1:], [DOUBLE], ["triton"]),
    *((name, SHAPES[0], DOUBLE, "triton") for name in CASES_OF_EVERY_SIZE if name not in LIGHT),
    *((name, SHAPES[3], SINGLE, "triton") for name in ("stout-U2", "LoopAction-force-U2", "wilson_force-SU2")),
]


def test_the_cases_hold_every_op():
    others = {"Chains", "TwoFlavours", "layouts", "use_backend", "topological_charge", "gamma_matrices"}
    assert set(lg.__all__) - others == {name.partition("-")[0] for name in CASES}


@matrix("name shape dtype backend", VALUES)
@quick(backend="cpu", name=[name for name in CASES if name in LIGHT])
@quick(backend="cpu", name=[name for name in CASES if "SU2" not in name], dtype=DOUBLE)
@quick(backend="cpu", name=ONE_GROUP_OF_EACH_SIZE, shape=SHAPES[1], dtype=SINGLE)
@quick(backend="triton", name=[name for name in CASES if "SU2" not in name], dtype=DOUBLE)
def test_values_and_gradients_match_the_reference(name, shape, dtype, backend):
    function, inputs = case(name, *shape, dtype)
    assert_near(value_and_gradients(function, *inputs), on_reference(function, *inputs))


@pytest.mark.parametrize("name", ONE_GROUP_OF_EACH_SIZE)
@pytest.mark.parametrize("batch", [(), (3,), (2,)], ids=["one lattice", "uneven", "whole lattices"])
@quick(name=ONE_OF_EACH_KIND)
def test_threads_share_the_work(name, batch, threads):
    function, inputs = case(name, batch, (11, 13) if "clover" in name else (161, 163))
    threads(1)
    alone = value_and_gradients(function, *inputs)
    threads(2)
    assert_near(value_and_gradients(function, *inputs), alone, ulp=1000)


@every_op
def test_first_and_second_derivatives(name, backend):
    function, inputs = case(name)
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@every_op
def test_func_grad_and_its_own_gradient(name, backend):
    function, inputs = case(name)
    first = torch.func.grad(energy(function))
    second = torch.func.grad(energy(first))
    with lg.use_backend("reference"):
        expected = first(*inputs), second(*inputs)
    assert_near((first(*inputs), second(*inputs)), expected, ulp=1000)


@every_op
def test_vmap_of_values_and_gradients(name, backend):
    function, inputs = case(name)
    for mapped in function, torch.func.grad(energy(function), len(inputs) - 1):
        for which, tensor in enumerate(inputs):
            variants = [[*inputs[:which], factor * tensor, *inputs[which + 1 :]] for factor in (1, -0.5, 0.8)]
            stacked = [*inputs[:which], torch.stack([v[which] for v in variants], 1), *inputs[which + 1 :]]
            dims = tuple(1 if i == which else None for i in range(len(inputs)))
            assert_near(torch.vmap(mapped, dims)(*stacked), torch.stack([mapped(*v) for v in variants]))


@every_op
def test_compiles_to_one_graph(name, backend):
    function, inputs = case(name)
    torch.compiler.reset()
    compiled = torch.compile(lambda *tensors: function(*tensors), fullgraph=True, backend="aot_eager")
    wanted = on_reference(function, *inputs)
    assert_near(value_and_gradients(compiled, *inputs), wanted)
    assert_near(compiled(*inputs), wanted[0])


@pytest.mark.parametrize("backend", ["reference", "cpu"], indirect=True)
@quick(group=["U2", "SU2"], backend="cpu")
def test_compiles_with_symbolic_sizes(group, backend):
    def step(links, x):
        moved = lg.langevin_step(lg.group_exp(x), drift=lg.wilson_force(links, 2.0, group), noise=x, step_size=0.1)
        return lg.expm(moved)

    inputs = case(f"langevin_step-{group}")[1][:2]
    torch.compiler.reset()
    assert_near(torch.compile(step, fullgraph=True, dynamic=True, backend="aot_eager")(*inputs), step(*inputs))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_measurement_compiles_in_every_mode(mode, backend):
    def measure(links):
        return lg.wilson_action(lg.matmul(links, links), 2.0) + lg.topological_charge(links)

    links = case("plaquettes")[1][0].requires_grad_()
    torch.compiler.reset()
    with mode():
        assert_near(torch.compile(measure, fullgraph=True, backend="aot_eager")(links), measure(links))


def test_transforms_compile():
    gradients = torch.vmap(torch.func.grad(lambda links: lg.wilson_action(links, 2.0)))
    links = case("plaquettes")[1][0]
    assert_near(torch.compile(gradients, fullgraph=True, backend="aot_eager")(links), gradients(links))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_links_that_are_not_finite_have_no_charge(value, backend):
    links = case("plaquettes", batch=(3,))[1][0]
    assert torch.equal(torch.vmap(lg.topological_charge)(links), lg.topological_charge(links))
    links[2, 1, 1, 0, 0, 1] = value
    compiled = torch.compile(lambda u: lg.topological_charge(u), fullgraph=True, backend="aot_eager")
    for charge in lg.topological_charge, torch.vmap(lg.topological_charge), compiled:
        with pytest.raises(ValueError, match="infinite entries in lattice 2"):
            charge(links)


@every_op
def test_torchs_defaults_and_autocast_change_nothing(name, backend):
    function, inputs = case(name, dtype=torch.complex64)
    wanted = function(*inputs)
    with unusual_torch():
        assert torch.equal(function(*inputs), wanted)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "lgkernels":
            self.calls.append((operator, args))
        return operator(*args, **(kwargs or {}))


@every_compiled_op
def test_opcheck(name, backend):
    function, inputs = case(name)
    with Recorder() as recorder:
        value_and_gradients(function, *inputs)
    calls = [(operator, args) for operator, args in recorder.calls if len(args) > 1]
    assert len(calls) == (4 if "inverse" in name or "tensors" in name else 3 if "metropolis" in name else 2)
    for k, (operator, args) in enumerate(calls):
        differentiate = k < len(calls) / 2
        args = [a.detach().requires_grad_(differentiate) if isinstance(a, torch.Tensor) else a for a in args]
        torch.library.opcheck(operator, args)


@pytest.mark.parametrize("name", ONE_GROUP_OF_EACH_SIZE)
@quick(name=[*ONE_OF_EACH_KIND, "stout_layer-inverse-U2", "LoopAction"])
def test_forward_mode_is_right(name):
    function, inputs = case(name)
    tangents = [normal(*tensor.shape, dtype=tensor.dtype, seed=7) for tensor in inputs]
    ahead, behind = (function(*(x + h * t for x, t in zip(inputs, tangents, strict=True))) for h in (1e-6, -1e-6))
    derivative = torch.func.jvp(function, tuple(inputs), tuple(tangents))[1]
    torch.testing.assert_close(derivative, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-6)


@every_compiled_op
def test_forward_mode_does_not_leave_a_forced_back_end(name, backend):
    function, inputs = case(name)
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(function, tuple(inputs), tuple(inputs))


VIEWS = {
    "conjugated": lambda t: t.conj().resolve_conj().conj(),
    "transposed": lambda t: t.mH.resolve_conj().contiguous().mH,
    "negated": lambda t: torch._neg_view(-t),
    "sliced": lambda t: torch.stack((t, t + 1), -1)[..., 0],
    "offset": lambda t: torch.cat((t.flatten()[:1], t.flatten()))[1:].view(t.shape),
}


@every_op
@pytest.mark.parametrize("view", VIEWS)
def test_lazy_views(name, view, backend):
    function, inputs = case(name)
    views = [VIEWS[view](tensor) for tensor in inputs]
    assert_near(value_and_gradients(function, *views), value_and_gradients(function, *inputs))
    assert_near(function(*views), function(*inputs))


@every_op
def test_expanded_input(name, backend):
    function, inputs = case(name)
    expanded = [tensor[:1].expand_as(tensor) for tensor in inputs]
    assert_near(value_and_gradients(function, *expanded), value_and_gradients(function, *(t.clone() for t in expanded)))


@every_op
def test_empty_batch(name, backend):
    function, inputs = case(name, batch=(2, 0))
    value, *grads = value_and_gradients(function, *inputs)
    assert value.shape[:2] == (2, 0)
    assert all(grad.shape == tensor.shape and not grad.any() for grad, tensor in zip(grads, inputs, strict=True))


@every_compiled_op
@pytest.mark.parametrize(
    "reduce",
    [
        lambda v: ((1 + 1j) * v.sum()).real,
        lambda v: torch.cat((v[..., None], 2 * v[..., None].conj()), -1).square().sum().real,
    ],
    ids=["sum", "cat"],
)
def test_strided_gradients(name, reduce, backend):
    function, inputs = case(name)

    def loss(*tensors):
        # The forces of U(1) add up to zero, which would leave nothing but rounding to compare.
        is_zero = "force" in name and name.endswith("-U1")
        return reduce(function(*tensors)) + (sum(tensor.real.sum() for tensor in tensors) if is_zero else 0)

    assert_near(value_and_gradients(loss, *inputs), on_reference(loss, *inputs), ulp=1000)


@every_op
def test_inputs_are_left_alone(name, backend):
    function, inputs = case(name)
    value_and_gradients(function, *inputs)
    function(*inputs).zero_()
    assert all(map(torch.equal, inputs, case(name)[1]))


def test_compiled_code_heeds_a_forced_back_end():
    def count_operators(graph, inputs):
        found.append(sum("lgkernels" in str(node.target) for node in graph.graph.nodes))
        return graph

    found, links = [], case("plaquettes")[1][0]
    compiled = torch.compile(lambda: lg.plaquettes(links), fullgraph=True, backend=count_operators)
    compiled()
    with lg.use_backend("reference"):
        compiled()
    assert found == [1, 0]


@pytest.mark.parametrize(
    "op",
    [lg.expm, lambda u: lg.matmul(u, u), lambda u: lg.stout_layer(u, 0.2, "U2", direction=0, parity=0)[1]],
    ids=["expm", "matmul", "stout_layer"],
)
@quick(fast_backend="cpu")
def test_batched_gradients_are_the_plain_ones(op, fast_backend):
    pairs = torch.view_as_real(lg.layouts.random_links((2, 2), "U2", seed=0, dtype=torch.complex128))

    def function(x):
        return op(torch.view_as_complex(x)).real.flatten()[:3]

    jacobian, hessian = torch.autograd.functional.jacobian, torch.autograd.functional.hessian
    torch.testing.assert_close(jacobian(function, pairs, vectorize=True), jacobian(function, pairs))
    if fast_backend == "cpu":
        both = (hessian(lambda x: function(x).sin().sum(), pairs, vectorize=each) for each in (True, False))
        torch.testing.assert_close(*both)
