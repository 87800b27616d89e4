"""Triton as users meet it: forced, absent, on a GPU, and in `lgmodel doctor`."""

import os
import subprocess
import sys
from itertools import product

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lgkernels as lg
import lgmodel
from lgkernels import backends
from lgmodel.cli import doctor, main
from tests.lgkernels.cases import assert_near
from tests.marks import EVERY_GROUP, matrix, slow, slow_case

needs_triton = pytest.mark.skipif(not backends.HAS_TRITON, reason="Triton is not installed")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")

SHORT_RUN = """
import sys, torch, lgmodel
schedule = lgmodel.Schedule(
    levels=3, steps_per_level=1, step_size=0.05, metropolis_fraction=0.6, winding=True, t_max=0.05
)
ensemble = lgmodel.sample(group="U2", beta=1, lattice=(2, 3), n=16, seed=0, schedule=schedule, device="cpu")
torch.save((ensemble.links, ensemble.acceptance), sys.argv[1])
"""


class TF32(TorchDispatchMode):
    """Rounds the factors of single-precision matrix products to ten bits, as a GPU may."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if (
            operator in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)
            and args[0].dtype.to_real().itemsize == 4
        ):
            bits = (each.resolve_conj().flatten().clone().view(torch.int32) & -(2**13) for each in args)
            args = [kept.view(each.dtype).view(each.shape) for kept, each in zip(bits, args, strict=True)]
        return operator(*args, **(kwargs or {}))


def python(script, *arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"} | variables
    return subprocess.run([sys.executable, "-c", script, *arguments], env=environment, capture_output=True, text=True)


@pytest.mark.cpu
@needs_triton
@slow
def test_the_interpreter_draws_the_links_of_the_cpu_back_end(tmp_path):
    for name in "triton", "cpu":
        run = python(SHORT_RUN, tmp_path / name, LGKERNELS_BACKEND=name, TRITON_INTERPRET="1")
        assert run.returncode == 0, run.stderr
    (links, acceptance), (wanted, wanted_acceptance) = (torch.load(tmp_path / name) for name in ("triton", "cpu"))
    assert_near(links, wanted)
    assert 0 < acceptance == wanted_acceptance < 1


@pytest.mark.cpu
@needs_triton
def test_forced_triton_refuses_cpu_tensors_outside_the_interpreter(tmp_path):
    assert "move them to a GPU" in python(SHORT_RUN, tmp_path / "links", LGKERNELS_BACKEND="triton").stderr


@pytest.mark.cpu
def test_without_triton_all_else_works_and_asking_says_why(tmp_path):
    script = "import sys; sys.modules['triton'] = None" + SHORT_RUN
    assert python(script, tmp_path / "links").returncode == 0
    assert "Triton is not installed" in python(script, tmp_path / "links", LGKERNELS_BACKEND="triton").stderr


@slow
@matrix("group fast_backend", [*product(EVERY_GROUP, ["cpu"]), ("U2", "triton")])
def test_the_doctor_passes(capsys, group, fast_backend, request):
    torch.backends.cuda.matmul.allow_tf32 = True
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    assert main(["doctor", "--backend", fast_backend, "--group", group]) == 0
    report = capsys.readouterr().out
    others = {"Chains", "gamma_matrices", "layouts", "nn", "use_backend", "topological_charge" * group.startswith("S")}
    ops = {*lg.__all__, "WilsonDirac.solve"} - others
    assert all(report.count(f"\n{name} ") == 2 for name in [*ops, "maala", "hmc", "weighted-sde"])
    assert f"torch {torch.__version__.split('+')[0]}" in report


@pytest.mark.cpu
@pytest.mark.parametrize("group", ["U2", slow_case("SU3")])
def test_the_doctor_passes_where_matrix_products_are_tf32(group, capsys, monkeypatch):
    found = doctor.survey()
    monkeypatch.setattr(doctor, "survey", lambda: [backend._replace(interpreted=True) for backend in found[1:]])
    with TF32():
        ones = torch.ones(2, 2)
        assert torch.equal((ones + 1e-4) @ ones, 2 * ones)
        assert main(["doctor", "--group", group]) == 0, capsys.readouterr().out


@pytest.mark.cpu
def test_the_doctor_names_a_wrong_and_a_broken_kernel(capsys, monkeypatch):
    cpu, found = backends.load("cpu"), doctor.survey()
    monkeypatch.setattr(doctor, "survey", lambda: [backend._replace(interpreted=True) for backend in found[1:]])
    monkeypatch.setattr(cpu, "expm_backward", lambda grad, a: (grad.clone(),))
    monkeypatch.setattr(cpu, "logm", lambda m: 1 / 0)
    assert main(["doctor", "--group", "U2"]) == 1
    failed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if "FAILED:" in line]
    assert failed == ["expm", "logm"] * 2


@pytest.mark.cpu
def test_the_doctor_fails_if_the_back_end_asked_for_cannot_run():
    script = "from lgmodel.cli import main; exit(main(['doctor', '--backend', 'triton']))"
    run = python(script, CUDA_VISIBLE_DEVICES="")
    assert (run.returncode, run.stdout.splitlines()[-1]) == (1, "1 checks FAILED")


@needs_gpu
@pytest.mark.parametrize("method", ["maala", "hmc"])
def test_a_gpu_agrees_with_exact_values(group, method):
    ensemble = lgmodel.sample(group=group, beta=18, lattice=(16, 16), n=4096, seed=0, method=method, device="cuda")
    assert ensemble.links.is_cuda
    assert not ensemble.measure().warnings


@needs_gpu
def test_a_gpu_trains():
    model = lgmodel.train(group="U2", beta=2, lattice=(8, 8), hidden=4, steps=2000, seed=0, device="cuda")
    links = lgmodel.sample(group="U2", beta=2, lattice=(8, 8), n=64, seed=1, model=model, device="cuda").links
    force = lg.wilson_force(links, 2, "U2")
    assert (model(links, 1e-3) - force).norm() < 0.1 * force.norm()
