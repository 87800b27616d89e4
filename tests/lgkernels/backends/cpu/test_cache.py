"""The CPU kernels' files: whatever happens to them, the next process computes the right values."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.marks import quick

SQUARES = """
import logging, sys, torch, lgkernels
logging.basicConfig(level=logging.INFO)
for dtype in sys.argv[1:]:
    m = torch.randn(40, 2, 2, dtype=getattr(torch, dtype))
    torch.testing.assert_close(lgkernels.matmul(m, m), m @ m)
"""
BOTH = "complex64", "complex128"


def start(cache, *dtypes, before="", **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "LGKERNELS_BACKEND": "cpu"} | variables
    command = [sys.executable, "-c", before + SQUARES, *dtypes]
    return subprocess.Popen(command, env=variables, stderr=subprocess.PIPE, text=True)


def log_of(job, status=0):
    log = job.communicate()[1]
    assert job.returncode == status, log
    return log


def files_in(cache):
    return sorted(path for path in cache.rglob("*") if path.is_file())


def test_jobs_share_a_cache_and_mend_it(tmp_path):
    for job in [start(tmp_path, dtype) for dtype in BOTH]:
        assert "compiling" in log_of(job)
    first, second = files_in(tmp_path)

    # One variant's code under the other's name, and a hole such as a crash leaves.
    shutil.copyfile(first, second)
    code = first.read_bytes()
    first.write_bytes(code[:256] + bytes(4096) + code[4352:])
    assert "compiling" in log_of(start(tmp_path, *BOTH))
    assert "compiling" not in log_of(start(tmp_path, *BOTH))


def test_a_full_disk_costs_only_time(tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
    assert log_of(start(tmp_path, *BOTH, before=no_room)).count("cannot be kept") == 1
    assert not files_in(tmp_path)


def test_a_disabled_compiler_is_named(tmp_path):
    log = log_of(start(tmp_path, *BOTH, NUMBA_DISABLE_JIT="1"), status=1)
    assert "unset NUMBA_DISABLE_JIT" in log.splitlines()[-1]


TRAJECTORY = """
import torch, lgkernels, lgmodel
schedule = lgmodel.HMCSchedule(trajectories=1, steps=2, step_size=0.1)
job = dict(group="U1", beta=2, lattice=(4, 4), n=2, seed=0, method="hmc", schedule=schedule, device="cpu")
links = lgmodel.sample(**job).links
with lgkernels.use_backend("reference"):
    torch.testing.assert_close(links, lgmodel.sample(**job).links)
"""


def test_kernels_keep_to_the_instructions_that_numba_may_use(tmp_path):
    log_of(start(tmp_path, before=TRAJECTORY, NUMBA_ENABLE_AVX="0"))


ONE_GROUP = """
import sys, lgmodel
from lgkernels.tracing import records
original, sizes = records._as_kind, set()

def watch(kind, argument):
    if isinstance(value := original(kind, argument), records.Vector):
        sizes.add((type(value).__name__, len(value)))
    return value

records._as_kind = watch
lgmodel.sample(group=sys.argv[1], beta=2, lattice=(4, 4), n=2, method="hmc", progress=False).measure()
print(sorted({length for name, length in sizes if name in ("Matrix", "Quaternion")}))
"""


@pytest.mark.parametrize(("group", "lengths"), [("U1", [2]), ("SU2", [4, 8]), ("SU3", [18])])
@quick(group="SU2")
def test_one_group_compiles_no_other_groups_kernels(group, lengths, tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "LGKERNELS_BACKEND": "cpu"}
    run = subprocess.run([sys.executable, "-c", ONE_GROUP, group], env=variables, capture_output=True, text=True)
    assert run.stdout.strip() == str(lengths), run.stderr
