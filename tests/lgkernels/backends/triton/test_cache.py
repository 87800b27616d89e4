"""Triton's own cache serves our kernels, and notices a change of any formula."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import lgkernels


def test_a_changed_formula_is_compiled_anew(tmp_path):
    """Triton itself hashes only the functions that it can read."""
    script = "from lgkernels.backends.triton.ops.elementwise import _elementwise; print(_elementwise.cache_key)"
    package = shutil.copytree(
        Path(lgkernels.__file__).parent, tmp_path / "lgkernels", ignore=lambda *_: ["__pycache__"]
    )

    def key():
        variables = os.environ | {"TRITON_INTERPRET": "0"}
        return subprocess.check_output([sys.executable, "-c", script], env=variables, cwd=tmp_path)

    before, file = key(), package / "formulas" / "gauge" / "lines.py"
    file.write_text(file.read_text().replace("a @ b", "b @ a"))
    assert key() != before
