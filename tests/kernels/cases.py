"""One small call of every differentiable op, on general complex matrices."""

from contextlib import contextmanager, nullcontext
from functools import partial

import torch

import lgkernels as lg
from lgkernels.chains import Network, Score
from lgkernels.ops.conv import weight_shape

PATH = [(0, 2), (1, -1), (0, -1), (1, 3)]
PAULI = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
GELL_MANN = [
    [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
    [[0, -1j, 0], [1j, 0, 0], [0, 0, 0]],
    [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
    [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
    [[0, 0, -1j], [0, 0, 0], [1j, 0, 0]],
    [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    [[0, 0, 0], [0, 0, -1j], [0, 1j, 0]],
    [[3**-0.5, 0, 0], [0, 3**-0.5, 0], [0, 0, -2 * 3**-0.5]],
]


def size_of(group):
    return int(group[-1])


def unit(size, dtype=torch.complex128):
    return torch.eye(size, dtype=dtype)


def generators(group):
    """As the textbooks print them."""
    if (size := size_of(group)) == 1:
        return unit(1)[None]
    traceless = torch.tensor(PAULI if size == 2 else GELL_MANN, dtype=torch.complex128) / 2
    return traceless if group.startswith("S") else torch.cat((traceless, unit(size)[None] / (2 * size) ** 0.5))


def normal(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def random_score(dims, hidden):
    shapes = weight_shape(dims * (dims - 1) // 2, hidden, dims, 2), weight_shape(hidden, dims, dims, 2)
    first, second = (normal(*shape, dtype=torch.float64) / (shape[1] * shape[2]) ** 0.5 for shape in shapes)
    return Score(Network(first, second), normal(hidden, dtype=torch.float64), 1.5)


def _langevin(links, drift, noise):
    return lg.langevin_step(links, drift=drift, noise=noise, step_size=0.3)


def _log_ratio(links, proposal, drift, proposal_drift, noise):
    uniform = torch.zeros_like(drift.flatten(-2 - links.shape[-3])[..., 0])
    drifts = {"drift": drift, "proposal_drift": proposal_drift}
    return lg.metropolis_step(links, proposal, **drifts, noise=noise, uniform=uniform, step_size=0.3, beta=1.5)[2]


# name: (function, the kinds of its arguments)
CASES = {
    "expm": (lg.expm, "M"),
    "logm": (lg.logm, "M"),
    "matmul": (lg.matmul, "MM"),
    "group_exp-U2": (lg.group_exp, "4"),
    "group_exp-SU2": (lg.group_exp, "3"),
    "group_log-U2": (partial(lg.group_log, group="U2"), "M"),
    "group_log-SU2": (partial(lg.group_log, group="SU2"), "M"),
    "project-U2": (partial(lg.project, group="U2"), "M"),
    "project-SU2": (partial(lg.project, group="SU2"), "M"),
    "wilson_line": (partial(lg.wilson_line, path=PATH), "M"),
    "transport": (partial(lg.transport, path=PATH), "MF"),
    "plaquettes": (lg.plaquettes, "M"),
    "wilson_action": (partial(lg.wilson_action, beta=1.5), "M"),
    "wilson_force-U2": (partial(lg.wilson_force, beta=1.5, group="U2"), "M"),
    "wilson_force-SU2": (partial(lg.wilson_force, beta=1.5, group="SU2"), "M"),
    "bilinear_conv": (lg.bilinear_conv, "MFW"),
    "langevin_step-U2": (_langevin, "M44"),
    "langevin_step-SU2": (_langevin, "M33"),
    "metropolis_step-U2": (_log_ratio, "MM444"),
    "metropolis_step-SU2": (_log_ratio, "MM333"),
}


def case(name, batch=(2,), lattice=(2, 3), dtype=torch.complex128):
    function, kinds = CASES[name]
    sites, dims, real = (*batch, *lattice), len(lattice), dtype.to_real()
    shapes = {
        "M": ((*sites, dims, 2, 2), dtype),
        "F": ((*sites, 2, 2, 2), dtype),
        "W": ((3, 5, 4 * (1 + 2 * dims) + 1), real),
        "3": ((*sites, dims, 3), real),
        "4": ((*sites, dims, 4), real),
    }
    return function, [0.7 * normal(*shapes[kind][0], dtype=shapes[kind][1], seed=i) for i, kind in enumerate(kinds)]


def value_and_gradients(function, *inputs):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    incoming = normal(*value.shape, dtype=value.dtype, seed=99)
    return value.detach(), *torch.autograd.grad(value, inputs, incoming, materialize_grads=True)


@contextmanager
def unusual_torch():
    """Every global mode at once. The meta device stands for a default device that the data are not on."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        on_gpu = torch.autocast("cuda") if torch.cuda.is_available() else nullcontext()
        with torch.device("meta"), torch.autocast("cpu"), on_gpu, torch.inference_mode():
            yield
    finally:
        torch.set_default_dtype(before)


def assert_near(actual, expected, roundings=100):
    """Each tensor agrees to so many units of rounding of its largest entry."""
    pairs = [(actual, expected)] if isinstance(actual, torch.Tensor) else zip(actual, expected, strict=True)
    for got, wanted in pairs:
        scale = wanted.abs().max().item() if wanted.numel() else 0
        torch.testing.assert_close(got, wanted, rtol=0, atol=roundings * torch.finfo(got.dtype).eps * scale)
