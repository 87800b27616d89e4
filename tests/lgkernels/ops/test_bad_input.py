"""A mistake raises an error that names the argument, what it got and what it needs."""

import math
from itertools import product

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels.cases import CASES, CASES_OF_EVERY_SIZE, ONE_OF_EACH_KIND, case, normal, value_and_gradients
from tests.marks import matrix, quick

U, W = normal(5, 3, 4, 2, 2, 2), normal(5, 3, 4, 1, 2, 2)
X, WEIGHT = normal(5, 3, 4, 2, 4, dtype=torch.float64), normal(2, 3, 11, dtype=torch.float64)


def metropolis(**changes):
    arguments = {"proposal": U, "drift": X, "proposal_drift": X, "noise": X, "uniform": X[:, 0, 0, 0, 0]}
    return lg.metropolis_step(U, **arguments | {"step_size": 0.1, "beta": 1.0} | changes)


def layer(links=U[:, :2], rho=0.1, **changes):
    return lg.stout_layer(links, rho, "U2", **{"direction": 0, "parity": 0} | changes)


SQUARE = [(0, 1), (1, 1), (0, -1), (1, -1)]

MISTAKES = [
    (lambda: layer(U), r"the lattice \(3, 4\), but stout_layer needs even extents"),
    (lambda: layer(rho=-0.5), r"rho is -0.5, but a stout_layer can be inverted only .* below 0.5"),
    (lambda: layer(rho=torch.tensor([0, 0.1, 0.7, 0]), inverse=True), "rho reaches .* = 1.4, but .* inverted"),
    (lambda: layer(rho=torch.tensor(math.nan)), "rho reaches .* = nan"),
    (lambda: torch.compile(layer, fullgraph=True, backend="aot_eager")(rho=torch.tensor(0.6)), "rho reaches"),
    (lambda: layer(rho=torch.zeros(3)), r"rho has shape \(3,\), but must broadcast to \(5, 2, 4\)"),
    (lambda: layer(direction=2), "direction is 2, but must be from 0 to 1"),
    (lambda: layer(parity="even"), "parity is 'even', but must be an integer"),
    (lambda: lg.stout(U, 0.1j, "U2"), "rho is 0.1j, but must be a real number"),
    (lambda: lg.stout(U, 0.1, "U2", steps=0), "steps is 0, but must be at least 1"),
    (lambda: lg.gradient_flow(U, -1, "U2"), "time is -1, but must be finite and at least 0"),
    (lambda: lg.gradient_flow(U, 1, "U2", step=0), "step is 0, but must be positive"),
    (lambda: lg.gradient_flow(U, 1, "U2", step=0.4), "stable only up to 0.312"),
    (lambda: lg.clover_charge(U, "U2"), "2 dimensions, but clover_charge needs 4: .* topological_charge"),
    (lambda: lg.energy_density(U, "SU3"), "but SU3 needs"),
    (lambda: lg.transport_vectors(U, W, [(0, 1)]), r"vectors has shape .*, but needs \[.*, channels, 2\]"),
    (lambda: lg.LoopAction([(SQUARE[:3], 1)]), r"is open: it ends \(0, 1, 0, 0\) from its start"),
    (lambda: lg.LoopAction([([(0, 2), (0, -2)], 1)]), "encloses nothing"),
    (lambda: lg.LoopAction([]), "terms is empty"),
    (lambda: lg.LoopAction([SQUARE]), "must be a pair of a path and its coefficients"),
    (lambda: lg.LoopAction([(SQUARE, [])]), "has no coefficients"),
    (lambda: lg.LoopAction([(SQUARE, (1, math.inf))]), "a coefficient is inf"),
    (lambda: lg.LoopAction([([(0, 1), (2, 1), (0, -1), (2, -1)], 1)])(U, 1), "2 dimensions, but .* need at least 3"),
    (lambda: lg.nn.Linear(2, 3, dtype=torch.float64)(W), r"field has shape .*, but needs \[..., 2, N, N\]"),
    (lambda: lg.nn.StoutFlow("U2", dims=3)(U), "2 dimensions, but the flow is for 3"),
    (lambda: lg.nn.StoutFlow("U2")(U), "needs even extents"),
    (lambda: lg.expm(normal(4, 4)), r"a has shape \(4, 4\), but needs \[..., 1, 1\] or .* or \[..., 3, 3\]"),
    (lambda: lg.wilson_action(normal(2, 2, 2, 3, 2), 1.0), r"links has shape \(2, 2, 2, 3, 2\), but needs"),
    (lambda: lg.matmul(normal(3, 3), U), r"b has shape .*, but needs \[..., 3, 3\]"),
    (lambda: lg.project(U, "SU3"), r"m has shape .*, but SU3 needs \[..., 3, 3\]"),
    (lambda: lg.group_log(normal(3, 3), "u(1)"), r"u has shape \(3, 3\), but U1 needs \[..., 1, 1\]"),
    (lambda: lg.wilson_force(U, 1.0, "U3"), r"links has shape .*, but U3 needs \[..., 3, 3\]"),
    (lambda: lg.transport(U, normal(5, 3, 4, 1, 3, 3), [(0, 1)]), r"field has shape .*, but needs \[..., 2, 2\]"),
    (lambda: lg.langevin_step(U, drift=X[..., :1], noise=X, step_size=0.1), "drift has shape .*, as for U1, but links"),
    (lambda: layouts.from_hermitian(U, "SU3"), "but SU3 needs"),
    (lambda: layouts.to_quaternions(normal(3, 3)), "but SU2 needs"),
    (lambda: layouts.to_angles(U), "but U1 needs"),
    (lambda: layouts.from_angles(U), "angles has dtype torch.complex128"),
    (lambda: lg.expm(U.real), "a has dtype torch.float64, but needs torch.complex64 or"),
    (lambda: lg.logm(U.numpy()), "m is a ndarray"),
    (lambda: lg.logm(normal(2, 2).to_sparse()), "m is a sparse"),
    (lambda: lg.matmul(U, U.to(torch.complex64)), "b has dtype torch.complex64, but needs torch.complex128"),
    (lambda: lg.matmul(U, U.to("meta")), "b is on meta, but needs to be on cpu"),
    (lambda: lg.matmul(U, U[:2]), "batch axes must broadcast"),
    (lambda: lg.group_exp(X[..., :2]), r"x has shape .* \[..., 4\] for U2"),
    (lambda: lg.group_exp(U), "x has dtype torch.complex128"),
    (lambda: lg.project(U, "SU4"), "unknown group 'SU4': choose from U1, SU2, U2, SU3, U3"),
    (lambda: lg.plaquettes(normal(8, 2, 16, 16, 2, 2)), "16-dimensional lattice.*from_direction_first"),
    (lambda: lg.plaquettes(U[:, :1]), "every extent of the lattice must be at least 2"),
    (lambda: lg.plaquettes(W), "1 directions, but needs at least 2"),
    (lambda: lg.plaquettes(U[0, 0, 0]), r"needs \[\*batch, \*lattice, D, 2, 2\]"),
    (lambda: lg.wilson_line(U[..., :0, :, :], []), "0 directions"),
    (lambda: lg.wilson_line(U, [(2, 1)]), "direction 2, but this lattice has directions 0 to 1"),
    (lambda: lg.wilson_line(U, [(-1, 1)]), "direction -1"),
    (lambda: lg.wilson_line(U, (0, 1)), "path is .* pairs of integers"),
    (lambda: lg.wilson_line(U, [(0, 1.5)]), "path is .* pairs of integers"),
    (lambda: lg.wilson_line(U, [(0, 10**12)]), "path has 1000000000000 steps"),
    (lambda: lg.LoopAction([([(0, 99), (1, 99), (0, -99), (1, -99)], 1)]), "at most 256"),
    (lambda: lg.gradient_flow(U, 1e30, "U2"), "at most 1,000,000 steps"),
    (lambda: lg.gradient_flow(U, 1, "U2", step=1e-320), "at most 1,000,000 steps"),
    (lambda: lg.stout(U, 0.1, "U2", steps=10**9), "at most 1,000,000"),
    (lambda: lg.transport(U, W[:, :2], [(0, 1)]), r"field has shape .* on the lattice \(3, 4\)"),
    (lambda: lg.transport(U, W[:2], [(0, 1)]), "batch axes must broadcast"),
    (lambda: lg.wilson_action(U, math.nan), "beta is nan, but must be finite"),
    (lambda: lg.wilson_force(U, "2", "U2"), "beta is '2', but must be a real number"),
    (lambda: lg.wilson_action(U, torch.ones(6)), "beta is .* one real number"),
    (lambda: lg.topological_charge(normal(2, 2, 2, 3, 2, 2)), "3 dimensions, but topological_charge needs 2"),
    (lambda: lg.bilinear_conv(U, W, WEIGHT[..., :10]), r"weight has shape \(2, 3, 10\), but needs \[out, 3, 11\]"),
    (lambda: lg.bilinear_conv(U, W, WEIGHT, 3), r"needs \[out, 3, 19\]"),
    (lambda: lg.bilinear_conv(U, W, WEIGHT, 0), "kernel_size is 0"),
    (lambda: lg.bilinear_conv(U, W, WEIGHT.float()), "weight has dtype torch.float32, but needs torch.float64"),
    (lambda: lg.nn.BilinearConv(0, 2), "in_channels is 0"),
    (lambda: lg.langevin_step(U, drift=X, noise=X[..., :3], step_size=0.1), "noise has shape"),
    (lambda: lg.langevin_step(U, drift=X[:1], noise=X, step_size=0.1), "drift has shape"),
    (lambda: lg.langevin_step(U, drift=X, noise=X, step_size=-1), "step_size is -1"),
    (lambda: metropolis(proposal=U[:2]), "proposal has shape"),
    (lambda: metropolis(uniform=X), r"uniform has shape .* one number per lattice, \(5,\)"),
    (lambda: metropolis(beta=None), "either beta"),
    (lambda: metropolis(action_change=torch.zeros(5)), "not both"),
    (lambda: lg.use_backend("fast").__enter__(), "unknown back end 'fast'"),
    (lambda: layouts.from_flat_sites(U.flatten(1, 2), (3, 5)), r"needs \[\*batch, 15, 2, 2, 2\]"),
    (lambda: layouts.gauge_transform(U, normal(4, 3, 2, 2)), "omega has shape"),
    (lambda: layouts.random_links((1, 4), "U2"), "extents of at least 2"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_forced_back_end_does_not_fall_back(monkeypatch):
    assert lg.expm(U.to("meta")).shape == U.shape
    monkeypatch.setenv("LGKERNELS_BACKEND", "cpu")
    with pytest.raises(ValueError, match="the cpu back end is forced, but the tensors are on meta"):
        lg.expm(U.to("meta"))
    monkeypatch.setenv("LGKERNELS_BACKEND", "fast")
    with pytest.raises(ValueError, match="LGKERNELS_BACKEND names the unknown back end 'fast'"):
        lg.expm(U)


# These kinds of weight are shared by all lattices.
UNSHARED = [name for name, (_, kinds, *_) in CASES_OF_EVERY_SIZE.items() if set(kinds).isdisjoint("WZCBGwc")]
# Triton's interpreter is slow, so it gets a few plain ops, and those whose loops a neighbour's NaN could prolong.
ON_TRITON = [*ONE_OF_EACH_KIND[:3], "stout_layer-inverse-U2", "expm-N3", "logm-N3", "group_exp-SU3", "project-SU3"]


@matrix("name backend", [*product(UNSHARED, ["reference", "cpu"]), *product(ON_TRITON, ["triton"])])
@pytest.mark.parametrize("rubbish", [math.nan, math.inf])
@quick(backend=["reference", "cpu"], name=[name for name in CASES if "SU2" not in name])
@quick(backend="triton", name=ON_TRITON[:3], rubbish=math.inf)
def test_rubbish_stays_in_its_own_lattice(name, rubbish, backend):
    function, inputs = case(name, batch=(3,))
    clean = value_and_gradients(function, *inputs)
    for tensor in inputs:
        tensor[1] = rubbish
    for got, wanted in zip(value_and_gradients(function, *inputs), clean, strict=True):
        assert torch.equal(got[::2], wanted[::2])


def test_empty_channels(backend):
    assert lg.transport(U, W[..., :0, :, :], [(0, 1)]).shape == (5, 3, 4, 0, 2, 2)
    value, *grads = value_and_gradients(lg.bilinear_conv, U, W, WEIGHT[:0])
    assert value.shape == (5, 3, 4, 0, 2, 2)
    assert not any(grad.any() for grad in grads)
