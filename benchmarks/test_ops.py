"""The ops beyond lgbench: at sizes that meet the machine's limits, their second derivatives, and other codes."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from benchmarks import limits
from lgbench.agreement import assert_agree
from lgkernels import layouts
from lgkernels.chains import GROUPS, Batch
from lgmodel.support.op_calls import OP_CALLS, RandomFields
from tests.lgkernels.cases import second_derivatives

SITES = 256


def fields(device, lattices=None, group="U2"):
    """On so many lattices of 16×16."""
    size = lattices or limits.lattices(device, 64)
    return RandomFields(Batch(group=GROUPS[group], lattice=(16, 16), seed=0, size=size, device=device))


def in_double(tensors):
    return [tensor.to(torch.complex128 if tensor.is_complex() else torch.float64) for tensor in tensors]


def on_reference(function, *arguments):
    with lg.use_backend("reference"):
        return function(*arguments)


def time_forward(stopwatch, work, op, inputs, rival=None, function=None, multiply_adds=0):
    """Times the op, or a rival's `function` for it. The last 128 entries along the batch are checked."""
    call, count = partial(function or op, *inputs), len(inputs[0])
    result = call()
    assert_agree([result[-128:]], [on_reference(op, *in_double(t[-128:] if len(t) == count else t for t in inputs))])
    moved = sum(tensor.nbytes for tensor in (*inputs, result))
    stopwatch.time(work, call, multiply_adds=multiply_adds, moved=moved, rival=rival)


def test_the_papers_layer(stopwatch, device, any_backend):
    made = fields(device)
    inputs = made.links(), made.at_sites(16, 2, 2), made.normal(2, 33, 161)
    # The weighted sums, and the products that carry 16 channels from four neighbours.
    count = (2 * 17 * 81 * 16 + 4 * 16 * 2 * 32) * made.batch.size * SITES
    work = f"`bilinear_conv`, 16 → 2 channels, {made.batch.size} U(2) lattices of 16×16"
    time_forward(stopwatch, work, lg.bilinear_conv, inputs, multiply_adds=count)


def twice(op, inputs):
    """The value, the first derivative and the second."""
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = op(*inputs)
    first = torch.autograd.grad(value, inputs, value.detach(), create_graph=True)
    return torch.autograd.grad(first, inputs, [each.detach() for each in inputs], materialize_grads=True)


@pytest.mark.parametrize("group", ["U2", "SU3"])
@pytest.mark.parametrize("name", ["expm", "logm", "group_exp", "project", "wilson_action"])
def test_second_derivative(name, group, stopwatch, device, any_backend):
    if not stopwatch.timed and (name, group) != ("group_exp", "U2"):
        pytest.skip("the tests compile these")
    op, inputs, _ = OP_CALLS[name](made := fields(device, limits.lattices(device, 16), group))
    few = [each[:1] for each in inputs]
    assert_agree(second_derivatives(op, *few), on_reference(second_derivatives, op, *in_double(few)))
    work = f"`{name}` and two derivatives, {made.batch.size} {group} lattices of 16×16"
    stopwatch.time(work, partial(twice, op, inputs))


@pytest.mark.rival
@pytest.mark.filterwarnings("ignore::UserWarning:torch._inductor")  # its advice on complex numbers and TF32
@pytest.mark.parametrize("name", ["expm", "logm", "matmul", "transport", "wilson_force", "bilinear_conv"])
def test_compiled_reference(name, stopwatch, device, reference):
    call = OP_CALLS[name](fields(device))
    inputs, compiled = call.inputs(torch.complex64), torch.compile(lambda *inputs: call.op(*inputs), dynamic=False)
    try:
        assert_agree([compiled(*inputs)], call.values(in_double(inputs)))
    except torch._dynamo.exc.BackendCompilerFailed as error:
        pytest.skip(f"torch.compile fails here: {str(error).splitlines()[0]}")
    stopwatch.time(f"`{name}`, compiled reference", partial(compiled, *inputs))
    ratio = stopwatch.ratio(partial(call.op, *inputs), partial(compiled, *inputs))
    stopwatch.figure(f"the speed of the reference's `{name}` under `torch.compile`, over without", ratio, "{:.1f}×")


def a_million(name, group, stopwatch, device):
    """The op and its input."""
    made = fields(device, 10**6 // (2 * SITES) + 1 if stopwatch.timed else 2, group)
    with lg.use_backend("cpu" if device.type == "cpu" else "triton"):
        # The exponential that users want is that of a generator.
        return (
            (lg.expm, [layouts.to_anti_hermitian(3 * made.algebra())]) if name == "expm" else OP_CALLS[name](made)[:2]
        )


def of_a_million(name, group):
    return f"`{name}`, 10⁶ {group[-1]}×{group[-1]} matrices"


@pytest.mark.parametrize("group", ["U2", "SU3"])
@pytest.mark.parametrize("name", ["expm", "logm"])
def test_a_million(name, group, stopwatch, device, fast_backend):
    time_forward(stopwatch, of_a_million(name, group), *a_million(name, group, stopwatch, device))


def eig_logm(m):
    values, vectors = torch.linalg.eig(m)
    return torch.linalg.solve(vectors, vectors * values.log()[..., None, :], left=False)


@pytest.mark.rival
@pytest.mark.parametrize("rival", ["torch.linalg", "sun-diffusion"])
@pytest.mark.parametrize("group", ["U2", "SU3"])
@pytest.mark.parametrize("name", ["expm", "logm"])
def test_a_million_by_others(name, group, rival, stopwatch, device):
    functions = {"expm": torch.linalg.matrix_exp, "logm": eig_logm}
    if rival == "sun-diffusion":
        peer = pytest.importorskip("sun_diffusion.sun")
        # Its generators are Hermitian.
        functions = {"expm": lambda a: peer.matrix_exp(-1j * a), "logm": lambda u: 1j * peer.matrix_log(u)}
    work = of_a_million(name, group)
    time_forward(stopwatch, work, *a_million(name, group, stopwatch, device), rival, functions[name])


@pytest.mark.parametrize("name", ["expm", "logm"])
def test_one_matrix(name, stopwatch, device, any_backend):
    op, (links,), _ = OP_CALLS[name](fields(device, 1))
    matrix = links[0, 0, 0, 0]
    assert_agree([op(matrix)], [on_reference(op, *in_double([matrix]))])
    stopwatch.time(f"`{name}`, one 2×2 matrix", partial(op, matrix))


@pytest.mark.parametrize("name", ["expm", "logm", "matmul", "transport"])
def test_beyond_the_cache(name, stopwatch, device, fast_backend):
    lattices = (2**13 if name == "transport" else 2**14) if stopwatch.timed else 2
    op, inputs, _ = OP_CALLS[name](fields(device, lattices))
    time_forward(stopwatch, f"`{name}`, 256 MiB of U(2) results", op, inputs)
