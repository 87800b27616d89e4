"""The solver: its values, its derivatives and its failures."""

import math
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import lgkernels as lg
import lgmodel
from lgkernels.backends.compiled.fermions.solvers import KrylovSolver
from tests import GAUGE_FILES
from tests.lgkernels.cases import assert_near, normal, unusual_torch, value_and_gradients
from tests.lgkernels.ops.test_fermions import LATTICES, setting, twists
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick, slow

on_the_cpu = pytest.mark.parametrize("backend", ["reference", "cpu"], indirect=True)


@pytest.fixture
def compiled_backend(backend):
    if backend == "triton" and sys.modules["triton"].knobs.runtime.interpret:
        pytest.skip("too slow in Triton's interpreter")


def residuals(dirac, solution, source, dims):
    with lg.use_backend("reference"):
        return (dirac(solution) - source).flatten(-2 - dims).norm(dim=-1) / source.flatten(-2 - dims).norm(dim=-1)


def dense(dirac, like):
    with lg.use_backend("reference"):
        return dirac(torch.eye(like.numel(), dtype=like.dtype).view(-1, *like.shape)).flatten(1).T


@pytest.fixture
def stages(monkeypatch):
    """The stage of each correction."""
    seen, improve = [], KrylovSolver.improve
    monkeypatch.setattr(KrylovSolver, "improve", lambda self, k, *rest: seen.append(k) or improve(self, k, *rest))
    return seen


@matrix(
    "group lattice csw dtype backend",
    [
        *in_turn(EVERY_GROUP * 6, LATTICES, [1.0], [DOUBLE], ["cpu"]),
        *in_turn(EVERY_GROUP * 2, LATTICES, [0.0], [SINGLE], ["cpu"]),
        *in_turn(EVERY_GROUP, LATTICES, [1.0], [DOUBLE], ["reference"]),
        *in_turn(["U2", "U1", "SU2", "U3", "SU3", "SU2"], LATTICES, [1.0], [DOUBLE], ["triton"]),
        ("SU3", (4, 6), 0.0, SINGLE, "triton"),
    ],
)
@quick(group=["U2", "SU2"], lattice=[(4, 6), (3, 5)], backend=["cpu", "reference"])
@quick(lattice=(4, 6), backend="triton")
def test_the_true_residual_is_below_the_tolerance(group, lattice, csw, dtype, backend, stages):
    links, source = setting(group, lattice, 2, dtype=dtype)
    source[1].view(-1)[1:] = 0
    dirac = lg.WilsonDirac(links, (0.1 if backend == "triton" else 0.4) / len(lattice), csw)
    assert residuals(dirac, dirac.solve(source), source, len(lattice)).max() <= (1e-5 if dtype == SINGLE else 1e-12)
    # A fault of BiCGStab, of the Schur complement or of the links' last row would hide behind more corrections.
    assert stages == [0] * len(stages) and len(stages) <= (1 if dtype == SINGLE else 3)


@pytest.mark.parametrize(
    ("name", "csw", "wanted"),
    [
        ("milc_4x4x4x4.nersc", 0, [0.8381528643, 0.04427020695, 0.01081232120, 0.04079447955]),
        ("milc_4x4x4x4.nersc", 1, [0.8790081188, 0.05148223213, 0.01448964043, 0.04757009020]),
        (
            "milc_4x4x4x8_big.milc",
            0,
            [
                0.8386433168,
                0.04055888006,
                0.004521674934,
                6.219781746e-4,
                1.743626999e-4,
                4.986652793e-4,
                0.003852393044,
                0.03732355520,
            ],
        ),
    ],
    ids=["Wilson", "clover", "longer"],
)
@pytest.mark.skipif(not GAUGE_FILES.is_dir(), reason="LGMODEL_GAUGE_FILES names no folder of gauge files")
@quick(backend="cpu")
def test_the_pion_is_that_of_grid_and_qcd_ml(name, csw, wanted, backend, compiled_backend):
    links = lgmodel.load(GAUGE_FILES / "su3" / name).links[0].to(DOUBLE)
    if name.endswith("nersc"):
        # The file has two rows, from which those codes rebuild the third in double precision.
        links[..., 2, :] = torch.linalg.cross(links[..., 0, :], links[..., 1, :]).conj()
    sources = torch.zeros(12, *links.shape[:4], 4, 3, dtype=DOUBLE)
    sources[:, 0, 0, 0, 0] = torch.eye(12).view(12, 4, 3)
    pion = lg.WilsonDirac(links, 0.12, csw).solve(sources).abs().square().sum((0, 1, 2, 3, 5, 6))
    np.testing.assert_allclose(pion, wanted, rtol=1e-9)


@matrix("lattice backend", list(product(LATTICES, ["reference", "cpu", "triton"])))
@quick(lattice=[(4, 6), (3, 5)], backend=["reference", "cpu"])
def test_the_free_propagator(lattice, backend, compiled_backend):
    dims, mass = len(lattice), 0.3
    gammas, phases = lg.gamma_matrices(dims), twists(dims)
    source = torch.zeros(spins := gammas.shape[-1], *lattice, spins, 1, dtype=DOUBLE)
    source.view(spins, -1, spins)[:, 0] = torch.eye(spins)
    found = lg.WilsonDirac(torch.ones(*lattice, dims, 1, 1, dtype=DOUBLE), phases=phases, mass=mass).solve(source)

    x = torch.from_numpy(np.indices(lattice).reshape(dims, -1).T).double()
    p = (2 * math.pi * x + torch.tensor(np.angle(phases))) / torch.tensor(lattice)
    wilson, slash = (mass + (1 - p.cos()).sum(1))[:, None, None], torch.einsum("pm,mst->pst", 1j * p.sin(), gammas)
    of_momenta = (wilson * torch.eye(spins) - slash) / (wilson**2 + p.sin().square().sum(1)[:, None, None])
    wanted = torch.einsum("xp,pst->txs", (1j * x @ p.T.to(DOUBLE)).exp(), of_momenta) / len(x)
    torch.testing.assert_close(found.reshape(wanted.shape), wanted, rtol=0, atol=1e-11)


def solved(links, source, mass, csw):
    return lg.WilsonDirac(links, mass=mass, csw=csw, phases=(0.8j, -1)).solve(source, 1e-14)


def inputs(lattice=(2, 4)):
    links, source = setting("U2", lattice, 2)
    return [each.requires_grad_() for each in (links, source, *torch.tensor([1.5, 0.7], dtype=torch.float64))]


@pytest.mark.parametrize("lattice", [(2, 4), (3, 2)], ids=str)
@quick(lattice=(2, 4), backend=["reference", "cpu"])
def test_first_and_second_derivatives(lattice, backend, compiled_backend):
    assert torch.autograd.gradcheck(solved, inputs(lattice), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, inputs(lattice), fast_mode=True)


def test_the_gradient_is_one_more_solve(monkeypatch):
    solves, solution = [], KrylovSolver.solution
    monkeypatch.setattr(KrylovSolver, "solution", lambda *args: solves.append(1) or solution(*args))
    value_and_gradients(solved, *inputs())
    assert len(solves) == 2


@on_the_cpu
def test_transforms_give_the_derivatives_of_the_dense_inverse(backend):
    links, source, mass, csw = (each.detach() for each in inputs())

    def ours(x):
        return solved(links * x[0], source, x[1], x[2]).abs().square().sum()

    def plain(x):
        dirac = lg.WilsonDirac(links * x[0], mass=x[1], csw=x[2], phases=(0.8j, -1))
        return (source.flatten(1) @ torch.linalg.inv(dense(dirac, source[0])).T).abs().square().sum()

    x, func = torch.tensor([1.1, mass, csw], dtype=torch.float64), torch.func
    gradient, hessian = func.grad(plain)(x), func.jacrev(func.grad(plain))(x)
    torch.testing.assert_close(func.grad(ours)(x), gradient)
    torch.testing.assert_close(torch.vmap(func.grad(ours))(torch.stack([x, 1.1 * x]))[0], gradient)
    torch.testing.assert_close(func.jacrev(func.grad(ours))(x), hessian)
    torch.testing.assert_close(func.jacfwd(ours)(x), gradient)
    torch.testing.assert_close(func.jacfwd(func.jacfwd(ours))(x), hessian)
    torch.testing.assert_close(func.hessian(ours)(x), hessian)
    torch.testing.assert_close(torch.autograd.functional.hessian(ours, x, vectorize=True), hessian)
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(ours(forward_ad.make_dual(x, x))).tangent, gradient @ x)


@on_the_cpu
def test_it_compiles_to_one_graph(backend):
    torch.compiler.reset()
    compiled = torch.compile(lambda *tensors: solved(*tensors), fullgraph=True, backend="aot_eager")
    assert_near(value_and_gradients(compiled, *inputs()), value_and_gradients(solved, *inputs()))


@on_the_cpu
def test_torchs_defaults_and_lazy_views_change_nothing(backend):
    links, source = setting("U2", (4, 6), 2)
    wanted = lg.WilsonDirac(links, 0.1, 1.0).solve(source)
    views = links.conj().resolve_conj().conj(), source.mT.conj().contiguous().mH
    with unusual_torch():
        assert torch.equal(lg.WilsonDirac(views[0], 0.1, 1.0).solve(views[1]), wanted)
    assert lg.WilsonDirac(links, 0.1).solve(source[:0]).shape == (0, *source.shape[1:])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_solution_depends_on_neither_the_batch_nor_the_threads(count, threads):
    links, source = setting("U2", (96, 96), 5)
    kappas = torch.linspace(0.25, 0.05, 5, dtype=torch.float64)
    threads(1)
    alone = lg.WilsonDirac(links, kappas[0]).solve(source[0])
    threads(2)
    assert torch.equal(lg.WilsonDirac(links, kappas[:count]).solve(source[:count])[0], alone)


@quick(backend=["reference", "cpu"])
def test_each_system_converges_whatever_its_size_and_a_zero_source_gives_zero(dtype, backend):
    links, source = setting("U2", (4, 6), dtype=dtype)
    far = 1e30 if dtype == SINGLE else 1e300
    sizes, dirac = (
        torch.tensor([1, far, 1 / far, 0], dtype=dtype.to_real()).view(4, 1, 1, 1, 1),
        lg.WilsonDirac(links, 0.05),
    )
    found = dirac.solve(sizes * source)
    assert not found[3].any()
    rescaled = torch.view_as_complex(torch.view_as_real(found[:3]) / sizes[:3, ..., None])
    assert residuals(dirac, rescaled, source, 2).max() < (1e-5 if dtype == SINGLE else 1e-12)


@pytest.mark.parametrize(("mass", "last_stage"), [(-1.0, 1), (-2.0, 3)])
@quick(backend=["reference", "cpu"])
def test_a_spectrum_round_zero_and_a_diagonal_without_an_inverse(mass, last_stage, backend, compiled_backend, stages):
    links, source = setting("U2", (16, 16))
    dirac = lg.WilsonDirac(links, mass=mass)
    assert residuals(dirac, dirac.solve(source, 1e-10), source, 2) <= 1e-10
    assert backend == "reference" or max(stages) == last_stage


@pytest.mark.parametrize("distance", [1e-4, 1e-8])
@on_the_cpu
def test_a_nearly_exceptional_configuration(distance, backend):
    """A unit of flux gives the operator a real eigenvalue, to which the mass comes so near."""
    x, y = torch.meshgrid(*[torch.arange(6, dtype=torch.float64)] * 2, indexing="ij")
    links = (2j * math.pi / 36 * torch.stack([-6 * y * (x == 5), x], -1)).exp()[..., None, None]
    source = normal(6, 6, 2, 1)
    values = torch.linalg.eigvals(dense(lg.WilsonDirac(links, mass=0), source))
    dirac = lg.WilsonDirac(links, mass=distance - values[values.imag.abs() < 1e-9].real.min())
    assert residuals(dirac, dirac.solve(source, 1e-6), source, 2) <= 1e-6
    with pytest.raises(FloatingPointError, match="stalled at the relative residual"):
        dirac.solve(source, 1e-15)


@quick(backend=["reference", "cpu"])
def test_a_singular_system_is_named_with_its_residual(dtype, backend, compiled_backend):
    links, source = torch.eye(2, dtype=dtype).expand(4, 6, 2, 2, 2), normal(2, 1, 4, 6, 2, 2, dtype=dtype)
    source[0] -= source[0].mean((1, 2), keepdim=True)
    dirac = lg.WilsonDirac(links, phases=(1, 1), mass=torch.tensor([0.5, 0.2, 0.0]))
    with pytest.raises(FloatingPointError, match=r"system \[1, 2\] stalled at the relative residual \d\.\de[+-]0[012]"):
        dirac.solve(source)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("where", ["links", "source"])
def test_nan_is_refused(bad, where, backend):
    tensors = {"links": normal(3, 4, 6, 2, 2, 2), "source": normal(3, 4, 6, 2, 2)}
    tensors[where][1, 2, 3, 1] = bad
    with pytest.raises(FloatingPointError, match=r"system \[1\] reached the residual NaN"):
        lg.WilsonDirac(tensors["links"], 0.01).solve(tensors["source"])


MEMORY = """
import re, sys, torch, lgkernels as lg
def peak():
    # Unlike getrusage, this begins anew in a child.
    return 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
def solve(side):
    links = torch.eye(3, dtype=torch.complex128).repeat(*[side] * 4, 4, 1, 1)
    source = torch.randn(*[side] * 4, 4, 3, dtype=torch.complex128)
    before = peak()
    lg.WilsonDirac(links, 0.1, float(sys.argv[1])).solve(source)
    return (peak() - before) / source.nbytes
solve(4)
print(solve(24))
"""


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize(("csw", "copies_of_links"), [(0, 0), (1, 2)])
def test_a_solve_holds_under_15_fields(csw, copies_of_links):
    """Without the clover term, that even counts the operator's copies of the links, each as large as three fields."""
    run = subprocess.run([sys.executable, "-c", MEMORY, str(csw)], capture_output=True, text=True, check=True)
    assert 5 < float(run.stdout) - 3 * copies_of_links < 15
