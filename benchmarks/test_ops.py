"""Every op in complex64, forward and backward. Each first agrees with the reference in double precision."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from benchmarks import machine
from lgkernels import layouts
from lgkernels.backends import reference as definitions
from tests.lgkernels.cases import CASES, assert_near, normal, second_derivatives

SITES = 256
PRODUCT = 32  # the multiply-adds of a 2×2 complex product
LOOP = (0, 2), (1, 1), (0, -2), (1, -1)

# name: the function, the kinds of its arguments, and its multiply-adds per site. Its gradients take twice as many.
# Without a count, a copy is the only limit.
OPS = {
    "expm": (lg.expm, "A", 0),
    "logm": (lg.logm, "U", 0),
    "group_exp": (lg.group_exp, "x", 0),
    "group_log": (partial(lg.group_log, group="U2"), "U", 0),
    "project": (partial(lg.project, group="U2"), "U", 0),
    "matmul": (lg.matmul, "UU", 2 * PRODUCT),
    "wilson_line": (partial(lg.wilson_line, path=LOOP), "U", 5 * PRODUCT),
    "transport": (partial(lg.transport, path=((0, 1),)), "UF", 16 * 2 * PRODUCT),
    "plaquettes": (lg.plaquettes, "U", 3 * PRODUCT),
    "wilson_action": (partial(lg.wilson_action, beta=2.0), "U", 3 * PRODUCT),
    "wilson_force": (partial(lg.wilson_force, beta=2.0, group="U2"), "U", 10 * PRODUCT),
    "topological_charge": (lg.topological_charge, "U", 3 * PRODUCT),
    "bilinear_conv": (lg.bilinear_conv, "UFW", 2 * 17 * 81 * 16 + 4 * 16 * 2 * PRODUCT),
    "langevin_step": (CASES["langevin_step-U2"][0], "Uxx", 2 * PRODUCT),
    "metropolis_step": (CASES["metropolis_step-U2"][0], "UUxxx", 6 * PRODUCT),
}


def arguments(name, device, lattices=None):
    """On so many U(2) lattices of 16×16, with fields of 16 channels."""
    lattices = lattices or machine.lattices(device, 64)

    def algebra(seed):
        return normal(lattices, 16, 16, 2, 4, dtype=torch.float32, seed=seed).to(device)

    def links(seed):
        with lg.use_backend("cpu" if device.type == "cpu" else "triton"):
            return lg.group_exp(0.7 * algebra(seed))

    kinds = {
        "x": algebra,
        "U": links,
        "A": lambda seed: layouts.to_anti_hermitian(0.7 * algebra(seed)),
        "F": lambda seed: normal(lattices, 16, 16, 16, 2, 2, dtype=torch.complex64, seed=seed),
        "W": lambda seed: normal(2, 33, 161, dtype=torch.float32, seed=seed),
    }
    return [kinds[kind](seed).to(device) for seed, kind in enumerate(OPS[name][1])]


def in_double(tensors):
    return [tensor.to(torch.complex128 if tensor.is_complex() else torch.float64) for tensor in tensors]


def assert_right(got, wanted):
    for mine, theirs in zip(got, wanted, strict=True):
        if mine.dtype == torch.int64:
            assert torch.equal(mine, theirs)
        else:
            assert_near(mine, theirs.to(mine.dtype), ulp=1000)


def time_forward(stopwatch, work, name, inputs, function=None, rival=None):
    """Times the op, or a rival's `function` for it, and returns the call and the bytes that it moves."""
    op, _, per_site = OPS[name]
    call = partial(function or op, *inputs)
    result = call()
    # Up to 128 lattices from all over the batch, the last among them.
    count = len(inputs[0])
    sample = torch.linspace(0, count - 1, min(count, 128)).long()
    with lg.use_backend("reference"):
        wanted = op(*in_double(t[sample] if len(t) == count else t for t in inputs))
    assert_right([result[sample]], [wanted])
    moved = sum(tensor.nbytes for tensor in (*inputs, result))
    stopwatch.time(work, call, multiply_adds=per_site * count * SITES, moved=moved, rival=rival)
    return call, moved


@pytest.mark.parametrize("name", OPS)
def test_forward(name, stopwatch, device, any_backend):
    time_forward(stopwatch, f"`{name}`", name, arguments(name, device))


@pytest.mark.parametrize("name", [name for name in OPS if name != "topological_charge"])
def test_backward(name, stopwatch, device, any_backend):
    op, _, per_site = OPS[name]

    def backward(inputs):
        inputs = [tensor.detach().requires_grad_() for tensor in inputs]
        value = op(*inputs)
        incoming = normal(*value.shape, dtype=torch.complex64 if value.is_complex() else torch.float32).to(value)
        return partial(torch.autograd.grad, value, inputs, incoming, retain_graph=True), incoming

    inputs = arguments(name, device)
    call, incoming = backward(inputs)
    with lg.use_backend("reference"):
        wanted = backward(in_double(inputs))[0]()
    assert_right(call(), wanted)
    moved = incoming.nbytes + 2 * sum(tensor.nbytes for tensor in inputs)
    count = 2 * per_site * len(inputs[0]) * SITES
    stopwatch.time(f"`{name}`, backward", call, multiply_adds=count, moved=moved, patient=name == "bilinear_conv")


def twice(op, inputs):
    """The value, the first derivative and the second."""
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = op(*inputs)
    first = torch.autograd.grad(value, inputs, value.detach(), create_graph=True)
    return torch.autograd.grad(first, inputs, [each.detach() for each in inputs], materialize_grads=True)


@pytest.mark.parametrize("name", [name for name in OPS if name != "topological_charge"])
def test_second_derivative(name, stopwatch, device, any_backend):
    if not stopwatch.timed and name not in ("group_exp", "wilson_action"):
        pytest.skip("the tests compile these")
    few = arguments(name, device, 1)
    found = second_derivatives(OPS[name][0], *few)
    with lg.use_backend("reference"):
        assert_right(found, second_derivatives(OPS[name][0], *in_double(few)))
    stopwatch.time(
        f"`{name}`, second derivative",
        partial(twice, OPS[name][0], arguments(name, device, 16 if "conv" in name else None)),
    )


@pytest.mark.rival
@pytest.mark.filterwarnings("ignore::UserWarning:torch._inductor")  # its advice on complex numbers and TF32
@pytest.mark.parametrize("name", ["expm", "logm", "matmul", "transport", "wilson_force", "bilinear_conv"])
def test_compiled_reference(name, stopwatch, device, reference):
    inputs, compiled = arguments(name, device), torch.compile(lambda *inputs: OPS[name][0](*inputs), dynamic=False)
    try:
        compiled(*inputs)
    except torch._dynamo.exc.BackendCompilerFailed as error:
        pytest.skip(f"torch.compile fails here: {str(error).splitlines()[0]}")
    rival = reference.replace("reference", "compiled reference")
    time_forward(stopwatch, f"`{name}`", name, inputs, compiled, rival)


def million(name, stopwatch, device):
    return arguments(name, device, 10**6 // (2 * SITES) + 1 if stopwatch.timed else 2)


@pytest.mark.parametrize("name", ["expm", "logm"])
def test_a_million(name, stopwatch, device, any_backend):
    time_forward(stopwatch, f"`{name}`, 10⁶ matrices", name, million(name, stopwatch, device))


def eig_logm(m):
    values, vectors = torch.linalg.eig(m)
    return torch.linalg.solve(vectors, vectors * values.log()[..., None, :], left=False)


@pytest.mark.rival
@pytest.mark.parametrize("rival", ["torch.linalg", "sun-diffusion"])
@pytest.mark.parametrize("name", ["expm", "logm"])
def test_a_million_by_others(name, rival, stopwatch, device):
    functions = {"expm": torch.linalg.matrix_exp, "logm": eig_logm}
    if rival == "sun-diffusion":
        peer = pytest.importorskip("sun_diffusion.sun")
        # Its generators are Hermitian.
        functions = {"expm": lambda a: peer.matrix_exp(-1j * a), "logm": lambda u: 1j * peer.matrix_log(u)}
    time_forward(stopwatch, f"`{name}`, 10⁶ matrices", name, million(name, stopwatch, device), functions[name], rival)


@pytest.mark.parametrize("name", ["expm", "logm"])
def test_one_matrix(name, stopwatch, device, any_backend):
    matrix = arguments(name, device, 1)[0][0, 0, 0, 0]
    assert_right([OPS[name][0](matrix)], [getattr(definitions, name)(*in_double([matrix]))])
    stopwatch.time(f"`{name}`, one matrix", partial(OPS[name][0], matrix))


@pytest.mark.parametrize("name", ["expm", "logm", "matmul", "transport"])
def test_beyond_the_cache(name, stopwatch, device, fast_backend):
    lattices = (2**11 if name == "transport" else 2**14) if stopwatch.timed else 2
    time_forward(stopwatch, f"`{name}`, 256 MiB of results", name, arguments(name, device, lattices))
