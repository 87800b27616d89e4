"""Triton's files: whatever happens to them, the next process gets the same kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import lgkernels

# Each line is a new start, with nothing in memory.
COMPILES = """
import hashlib, sys
from tests.kernels.triton import compiler, launches
launch = launches.launches_of(launches.run_ops)[0]
for _ in sys.stdin:
    launch.kernel.device_caches.clear()
    kernel = compiler.compile_launch(launch, compiler.TARGETS["sm_90"][0])
    print(hashlib.sha256(kernel.asm["cubin"]).hexdigest(), flush=True)
"""


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path):
    def compiled():
        print(file=job.stdin, flush=True)
        return job.stdout.readline()

    def only(pattern):
        [path] = cache.rglob(pattern)
        return path

    cache = tmp_path / "cache"
    variables = os.environ | {"TRITON_CACHE_DIR": str(cache), "TRITON_INTERPRET": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", COMPILES], env=variables, cwd=Path(__file__).parents[3], **pipes
    ) as job:
        assert (wanted := compiled()), job.stderr.read()
        written = only("*.cubin").stat().st_mtime_ns
        assert compiled() == wanted and only("*.cubin").stat().st_mtime_ns == written

        for pattern, kept in (
            ("*.cubin", 1000),
            ("_elementwise.json", 0),
            ("__grp__*.json", 10),
            ("*.cubin.seal", 0),
        ):
            only(pattern).write_bytes(only(pattern).read_bytes()[:kept])
            assert compiled() == wanted
        only("*.cubin").unlink()
        assert compiled() == wanted

        # Something in the way stops root too: first of one file, then of the whole folder.
        (cubin := only("*.cubin")).unlink()
        cubin.mkdir()
        assert compiled() == wanted
        cache.rename(tmp_path / "aside")
        cache.touch()
        assert compiled() == wanted
        assert job.communicate()[1].count("cannot be kept") == 1


def test_a_changed_formula_is_compiled_anew(tmp_path):
    """Triton itself hashes only the functions that it can read."""
    script = "from lgkernels.backends.triton.ops.elementwise import _elementwise; print(_elementwise.cache_key)"
    package = shutil.copytree(
        Path(lgkernels.__file__).parent, tmp_path / "lgkernels", ignore=lambda *_: ["__pycache__"]
    )

    def key():
        variables = os.environ | {"TRITON_INTERPRET": "0"}
        return subprocess.check_output([sys.executable, "-c", script], env=variables, cwd=tmp_path)

    before, file = key(), package / "formulas" / "lines.py"
    file.write_text(file.read_text().replace("a @ b", "b @ a"))
    assert key() != before
