"""What goes wrong on a machine with GPUs gets one line, with the cause and the remedy. The cards here are made up."""

import sysconfig
import tomllib
from types import SimpleNamespace

import numba
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels import backends
from lgkernels.backends import requirements
from lgmodel.cli import doctor, main, sample
from lgmodel.support import memory, ranks
from tests import ROOT
from tests.lgmodel.cli.test_doctor import needs_triton, python

THEORY = {"group": "U2", "beta": 2, "lattice": (4, 4), "seed": 0}
SAMPLE = ["sample", "--group", "U2", "--beta", "2", "--lattice", "4x4", "-n", "2"]

pytestmark = pytest.mark.cpu


@pytest.fixture
def complaint(capsys):
    def of(*arguments):
        assert main([*SAMPLE, *arguments]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return of


@pytest.fixture
def card(monkeypatch):
    properties = SimpleNamespace(name="Tesla P100", major=9, minor=0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    monkeypatch.setattr(torch.version, "hip", None)
    return properties


def test_the_versions_are_those_that_pip_installs():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    ranges = {f"{name}>={oldest},<{too_new}" for name, (oldest, too_new) in requirements.VERSIONS.items()}
    assert ranges < {dependency.split(";")[0] for dependency in dependencies}


@pytest.mark.parametrize(
    ("version", "works"),
    [("3.5.1", False), ("3.6.0", True), ("3.9.2+git1a2b", True), ("3.10.0", False), ("4.0.0rc1", False)],
)
def test_the_range_of_tritons(version, works):
    assert (not requirements.version_problem(SimpleNamespace(__name__="triton", __version__=version))) == works


@needs_triton
def test_an_unsupported_triton(complaint, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.5.1")
    backends._check_versions.cache_clear()
    with lg.use_backend("triton"):
        assert "triton 3.5.1 is not supported: run `pip install 'triton>=3.6" in complaint()
    assert "3.5.1 is not supported" in doctor.survey()[0].status


def test_an_unsupported_numba_is_refused_and_a_torch_gets_a_warning(complaint, monkeypatch):
    backends._check_versions.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(numba, "__version__", "0.60.0")
        assert "numba 0.60.0 is not supported" in complaint()
    monkeypatch.setattr(torch, "__version__", "2.8.0")
    with pytest.warns(RuntimeWarning, match=r"torch 2\.8\.0 is not supported"):
        assert torch.equal(lg.expm(torch.zeros(2, 2, dtype=torch.complex64)).real, torch.eye(2))


@needs_triton
def test_an_old_card_no_compiler_and_no_headers(card, monkeypatch, tmp_path):
    from lgkernels.backends.triton import launch

    def refuses(message):
        with pytest.raises(ValueError, match=f"^.*{message}.*LGKERNELS_BACKEND=reference.*$"):
            launch._can_run(torch.device("cuda", 99))

    monkeypatch.setattr(sysconfig, "get_path", lambda *where: str(tmp_path))
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    card.major = 6
    refuses(r"Tesla P100 has compute capability 6\.0.*need 7\.0: use a newer card")
    card.major = 7
    refuses("C compiler, and finds none: install gcc")
    (tmp_path / "cc").touch(0o755)
    refuses("headers.*install python3-dev")
    (tmp_path / "Python.h").touch()
    assert not requirements.gpu_problem(torch.device("cuda"))


def test_cuda_without_a_gpu():
    run = python(f"from lgmodel.cli import main; exit(main({SAMPLE} + ['--device', 'cuda']))", CUDA_VISIBLE_DEVICES="")
    (line,) = run.stderr.splitlines()
    assert run.returncode == 2
    assert ("finds no GPU" if torch.backends.cuda.is_built() else "without CUDA") in line
    assert line.endswith("or use the device cpu")


def test_free_memory_counts_and_torchs_cache_with_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2e9, 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 5e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 4e9)
    memory.require(2.9e9, torch.device("cuda", 1), "this", "do less")
    with pytest.raises(MemoryError, match=r"3\.1 GB of memory, and there are 3\.0 GB free on cuda:1: do less"):
        memory.require(3.1e9, torch.device("cuda", 1), "this", "do less")


def test_the_default_batch_shrinks_to_fit_and_a_chosen_one_is_refused(monkeypatch):
    def run(**options):
        settings, sizes = THEORY | {"n": 256, "method": "hmc"} | options, set()
        return lgmodel.sample(**settings, callback=lambda *now: sizes.add(len(now[2]))).links, max(sizes)

    wanted, usual_size = run()
    # The result and two copies of 128 chains fill this, so 128 is too many whatever the processor's workspace takes.
    monkeypatch.setattr(memory, "available", lambda device: 2 * wanted.nbytes)
    links, size = run()
    assert torch.equal(links, wanted)
    assert size < 128 <= usual_size
    with pytest.raises(MemoryError, match="the batch size"):
        run(batch_size=128)


def test_a_guides_second_set_of_chains_counts(monkeypatch):
    settings, needed = THEORY | {"n": 256, "batch_size": 256, "method": "hmc"}, []
    with monkeypatch.context() as patch:
        patch.setattr(memory, "require", lambda nbytes, *_: needed.append(nbytes))
        lgmodel.sample(**settings)
    monkeypatch.setattr(memory, "available", lambda device: 1.5 * needed[0])
    with pytest.raises(MemoryError, match="the batch size"):
        lgmodel.sample(**settings, guide="wilson")


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nGPU 0 has a total capacity of"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_running_out_of_memory(error, complaint, monkeypatch):
    def fail(*arguments, **options):
        raise error

    with pytest.raises(MemoryError, match="ran out of memory: use a smaller lattice"):
        lgmodel.train(**THEORY, action=fail)
    monkeypatch.setattr(sample, "sample", fail)
    assert "ran out of memory: free some" in complaint()


@pytest.mark.parametrize(
    ("variables", "gpu"),
    [({"SLURM_LOCALID": "3"}, 3), ({"SLURM_LOCALID": "6"}, 2), ({"SLURM_LOCALID": "3", "LOCAL_RANK": "1"}, 1)],
)
def test_each_task_takes_its_own_gpu(variables, gpu, monkeypatch):
    taken = []
    monkeypatch.setattr(ranks.os, "environ", variables)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", taken.append)
    monkeypatch.setattr(sample, "run", lambda options: None)
    assert main(SAMPLE) == 0
    assert taken == [gpu]
