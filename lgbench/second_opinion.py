"""Comparing one benchmark again, in a new process.

Now and then a process runs one small op a tenth slower for as long as it lives.
"""

import subprocess
import sys
from pathlib import Path

import pytest


def passes_anew(item: pytest.Item) -> bool:
    # A script that calls `pytest.main` may have changed the kernels, and a new process would not know.
    is_command = "pytest" in Path(sys.argv[0]).parts[-2:]
    if not is_command or item.config.getoption("lg_second_opinion"):
        return False
    first = item.config.invocation_params
    command = sys.executable, "-m", "pytest", f"--lg-second-opinion={item.nodeid}", *first.args
    return subprocess.run(command, cwd=first.dir, capture_output=True).returncode == 0
