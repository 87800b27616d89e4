"""One small call of every differentiable op, on general complex matrices (M) or on unitary ones (U)."""

from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from hypothesis import strategies as st

import lgkernels as lg
from lgkernels.chains import Network, Score
from lgkernels.ops.conv import weight_shape

PATH = [(0, 2), (1, -1), (0, -1), (1, 3)]
PATHS = [[(0, 1), (1, 1)], [(1, 2), (0, 1), (1, -1)]]
POLYNOMIAL = lg.LoopAction(
    [([(0, 1), (1, 1), (0, -1), (1, -1)], (1.2, -0.3, 0.1)), ([(0, 2), (1, 1), (0, -2), (1, -1)], 0.2)]
)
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


def any_matrix(size):
    """For property tests. Whole thousandths make equal entries, and zeros, likely."""
    reals = st.lists(st.integers(-1000, 1000), min_size=2 * size**2, max_size=2 * size**2)
    return reals.map(lambda x: torch.view_as_complex(torch.tensor(x, dtype=torch.float64).view(size, size, 2) / 1000))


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
    return Score(Network(first, second), normal(hidden, 3, dtype=torch.float64), 1.5)


def _langevin(links, drift, noise):
    return lg.langevin_step(links, drift=drift, noise=noise, step_size=0.3)


def _log_ratio(links, proposal, drift, proposal_drift, noise):
    uniform = torch.zeros_like(drift.flatten(-2 - links.shape[-3])[..., 0])
    drifts = {"drift": drift, "proposal_drift": proposal_drift}
    return lg.metropolis_step(links, proposal, **drifts, noise=noise, uniform=uniform, step_size=0.3, beta=1.5)[2]


def _layer(links, rho, weights=None, **settings):
    """Both results in one tensor, for any `rho` and `weights` at all."""
    rho, weights = 0.15 * rho.nan_to_num().tanh(), weights if weights is None else weights.nan_to_num().tanh()
    links, log_det = lg.stout_layer(links, rho, direction=1, parity=1, staple_weights=weights, **settings)
    return links + log_det.reshape(*log_det.shape, *[1] * (links.ndim - log_det.ndim))


def _weighted_stout(links, rho, weights, group):
    return lg.stout(links, 0.1 * rho, group, steps=2, staple_weights=weights)


def _weighted_flow(links, weights, group):
    return lg.gradient_flow(links, 0.1, group, step=0.05, staple_weights=weights.tanh())


def with_tensors(coefficients):
    """The loops of `POLYNOMIAL`, with four coefficients."""
    coefficients = coefficients.flatten()
    return lg.LoopAction([(POLYNOMIAL.terms[0][0], coefficients[:3]), (POLYNOMIAL.terms[1][0], coefficients[3])])


def _dirac(links, psi, numbers, method="__call__", has_clover=True):
    """Each of the four numbers gets a gradient. One such sum alone may cancel, and then sets no scale for rounding."""
    (mass, csw, factor, shift), phases = numbers.flatten(), (0.6 + 0.9j, *[1] * (links.shape[-3] - 2), -1)
    dirac = lg.WilsonDirac(links, None, csw if has_clover else 0, phases, mass=mass)
    return getattr(dirac, method)(factor * psi + shift)


def with_weight(layer):
    """The layer as a function, whose last argument is the weight."""
    return lambda *tensors: torch.func.functional_call(layer, {"weight": tensors[-1]}, tensors[:-1])


_CONVS = {dims: with_weight(lg.nn.Conv(2, 3, dims=dims)) for dims in (2, 3, 4)}


def _cases(size, groups):
    """name: (function, the kinds of its arguments, N, the number of generators)"""
    of_any_group = {
        "expm": (lg.expm, "M"),
        "logm": (lg.logm, "M"),
        "matmul": (lg.matmul, "MM"),
        "wilson_line": (partial(lg.wilson_line, path=PATH), "M"),
        "transport": (partial(lg.transport, path=PATH), "MF"),
        "plaquettes": (lg.plaquettes, "M"),
        "wilson_action": (partial(lg.wilson_action, beta=1.5), "M"),
        "bilinear_conv": (lg.bilinear_conv, "MFW"),
        "trace": (lg.trace, "M"),
        "staples": (lg.staples, "M"),
        "transport_vectors": (partial(lg.transport_vectors, path=PATH), "MV"),
        "LoopAction": (lambda links: POLYNOMIAL(links, 1.5), "U"),
        "LoopAction-tensors": (lambda links, c: with_tensors(c)(links, 1.5), "Uc"),
        "path_sum": (lambda links, weights: lg.path_sum(links, PATHS, weights), "MP"),
        "staples-weighted": (lambda links, weights: lg.staples(links, staple_weights=weights), "Mw"),
        "staples-shared": (lambda u, w: lg.staples(u.unsqueeze(-4 - u.shape[-3]), staple_weights=w), "MO"),
        "bilinear_conv-complex": (lg.bilinear_conv, "MFZ"),
        "WilsonDirac": (_dirac, "Mqc"),
        "WilsonDirac-adjoint": (partial(_dirac, method="adjoint", has_clover=False), "Mqc"),
        "hop": (lambda links, psi, gamma: lg.hop(links, psi, [[], PATH, [(1, -1)]], gamma), "MQG"),
        "nn-Conv": (lambda links, *rest: _CONVS[links.shape[-3]](links, *rest), "MFC"),
        "nn-Bilinear": (with_weight(lg.nn.Bilinear(2, 2, 3)), "FFB"),
    }
    found = {name + f"-N{size}" * (size != 2): (*call, size, 0) for name, call in of_any_group.items()}
    for group in groups:
        of_one_group = {
            "group_exp": (lg.group_exp, "x"),
            "group_log": (partial(lg.group_log, group=group), "M"),
            "project": (partial(lg.project, group=group), "M"),
            "wilson_force": (partial(lg.wilson_force, beta=1.5, group=group), "M"),
            "langevin_step": (_langevin, "Mxx"),
            "metropolis_step": (_log_ratio, "MMxxx"),
            "LoopAction-force": (lambda links, group=group: POLYNOMIAL.force(links, 1.5, group), "U"),
            "stout": (lambda links, rho, group=group: lg.stout(links, 0.1 * rho, group), "Ur"),
            "stout_layer": (partial(_layer, group=group), "US"),
            "stout_layer-inverse": (partial(_layer, group=group, inverse=True), "US"),
            "gradient_flow": (partial(lg.gradient_flow, time=0.15, group=group, step=0.05), "U"),
            "LoopAction-force-tensors": (lambda links, c, group=group: with_tensors(c).force(links, 1.5, group), "Uc"),
            "stout-weighted": (partial(_weighted_stout, group=group), "Urw"),
            "stout_layer-weighted": (partial(_layer, group=group), "USs"),
            "stout_layer-inverse-weighted": (partial(_layer, group=group, inverse=True), "USs"),
            "gradient_flow-weighted": (partial(_weighted_flow, group=group), "Uw"),
            "field_strength": (partial(lg.field_strength, group=group), "M"),
            "energy_density": (partial(lg.energy_density, group=group), "M"),
            "clover_charge": (partial(lg.clover_charge, group=group), "M"),
        }
        found |= {f"{name}-{group}": (*call, size, len(generators(group))) for name, call in of_one_group.items()}
    return found


def _conversions(group):
    calls = {
        "to_hermitian": (lg.layouts.to_hermitian, "x"),
        "to_anti_hermitian": (lg.layouts.to_anti_hermitian, "x"),
        "from_hermitian": (partial(lg.layouts.from_hermitian, group=group), "M"),
        "from_anti_hermitian": (partial(lg.layouts.from_anti_hermitian, group=group), "M"),
    }
    return {f"{name}-{group}": (*call, size_of(group), len(generators(group))) for name, call in calls.items()}


CASES = _cases(2, ["U2", "SU2"])
CASES_OF_EVERY_SIZE = CASES | _cases(1, ["U1"]) | _cases(3, ["SU3", "U3"]) | _conversions("U2") | _conversions("SU3")
# SU(2) and U(3) take the same ways through the code as U(2) and SU(3).
ONE_GROUP_OF_EACH_SIZE = [name for name in CASES_OF_EVERY_SIZE if not name.endswith(("-SU2", "-U3"))]
# An op with one argument, one with a group, one with a path, one with a weight, and one that sums over the lattice.
ONE_OF_EACH_KIND = ["expm", "project-U2", "transport", "bilinear_conv", "metropolis_step-U2"]
# These are slow to compile, and slower in Triton's interpreter.
HEAVY = "stout", "gradient_flow", "field_strength", "energy_density", "clover_charge", "LoopAction"
LIGHT = [name for name in CASES_OF_EVERY_SIZE if not name.startswith(HEAVY)]


def case(name, batch=(2,), lattice=(2, 3), dtype=torch.complex128):
    function, kinds, size, length = CASES_OF_EVERY_SIZE[name]
    if name.startswith("stout_layer"):
        lattice = tuple(extent + extent % 2 for extent in lattice)
    if name.startswith("clover_charge"):
        lattice = (*lattice, 3, 3)[:4] if min(lattice) > 2 else (3, 3, 3, 3)
    sites, dims, real = (*batch, *lattice), len(lattice), dtype.to_real()
    spins = 4 if dims == 4 else 2
    shapes = {
        "M": ((*sites, dims, size, size), dtype),
        "U": ((*sites, dims, size, size), dtype),
        "V": ((*sites, 2, size), dtype),
        "r": ((*sites, dims), real),
        "S": (sites, real),
        "F": ((*sites, 2, size, size), dtype),
        "W": ((3, 5, 4 * (1 + 2 * dims) + 1), real),
        "Z": ((3, 5, 4 * (1 + 2 * dims) + 1), dtype),
        "C": ((3, 1 + 2 * dims, 2), dtype),
        "B": ((3, 2, 2), dtype),
        "P": ((*sites, 3, len(PATHS)), dtype),
        "w": ((dims, 2 * dims - 2), real),
        "O": ((*batch, 3, *[1] * dims, dims, 2 * dims - 2), dtype),
        "s": ((*sites, 2 * dims - 2), real),
        "q": ((*sites, spins, size), dtype),
        "Q": ((*sites, 2, spins, size), dtype),
        "G": ((3, 2, 3, spins, spins), dtype),
        "c": ((2, 2), real),
        "x": ((*sites, dims, length), real),
    }
    tensors = [0.7 * normal(*shapes[kind][0], dtype=shapes[kind][1], seed=i) for i, kind in enumerate(kinds)]
    if kinds[0] == "U":
        tensors[0] = torch.linalg.matrix_exp(tensors[0] - tensors[0].mH)
    if size == 3 and name.startswith(("logm", "group_log", "project")):
        # Among many 3×3 matrices some would be ill-conditioned. test_three_by_three.py makes allowance for that.
        tensors = [tensors[0] / 2 + (1 + 0.5j) * 1.5 * unit(3, dtype)]
    return function, tensors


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


def second_derivatives(function, *inputs):
    """Of the gradients along fixed directions: by the incoming gradient, and by each input."""

    def fixed(like, seed):
        return normal(*like.shape, dtype=torch.complex128 if like.is_complex() else torch.float64, seed=seed).to(like)

    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    incoming = fixed(value, 1).requires_grad_()
    first = torch.autograd.grad(value, inputs, incoming, create_graph=True)
    return torch.autograd.grad(first, [incoming, *inputs], [fixed(each, 2) for each in first], materialize_grads=True)


def assert_near(actual, expected, ulp=100):
    """Each tensor agrees to so many units of rounding of its largest entry."""
    pairs = [(actual, expected)] if isinstance(actual, torch.Tensor) else zip(actual, expected, strict=True)
    for got, wanted in pairs:
        scale = wanted.abs().max().item() if wanted.numel() else 0
        torch.testing.assert_close(got, wanted, rtol=0, atol=ulp * torch.finfo(got.dtype).eps * scale)


def assert_haar(links, group):
    size = size_of(group)
    u = links.reshape(-1, size, size)
    assert_near(u @ u.mH, unit(size, u.dtype).expand_as(u))
    trace, corner = u.diagonal(0, 1, 2).sum(1), u[:, 0, -1]
    moments = [(trace.real, 0), (corner.imag, 0), ((trace**size).real, group[0] == "S")]
    if size > 1:
        moments += [(trace.abs() ** 2, 1), (trace.abs() ** 4, 2), (corner.abs() ** 4, 2 / (size * (size + 1)))]
    for samples, exact in moments:
        assert abs(samples.mean() - float(exact)) < 4 * samples.std() / len(samples) ** 0.5
