"""Processes that work on demand: other codes' own programs on one SU(3) lattice of 8⁴ at β=6, and our own releases."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import pytest

_ROOT = Path(__file__).parents[1]


def _path_in(variable: str) -> Path:
    if not (path := os.environ.get(variable)):
        pytest.skip(f"{variable} is not set")
    return Path(path).expanduser()


@contextmanager
def _serving(*command: Path | str, **options: Any) -> Iterator[Callable[..., str]]:
    """`ask(text, mark)` sends the text, and waits for the next line that begins with the mark."""
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1, **options
    ) as process:

        def ask(text: str, mark: str = "") -> str:
            print(text, file=process.stdin, flush=True)
            return next(line for line in process.stdout if line.startswith(mark))

        yield ask
        process.kill()


def yang_mills(updates: int, overrelaxations: int, folder: Path) -> Callable[[], float]:
    """Each call is a whole run from an ordered start, and returns its last plaquette."""
    program = _path_in("YANG_MILLS_LOCAL").resolve()
    settings = {"size": "8 8 8 8", "beta": 6.0, "start": 0, "randseed": 1, "sample": updates, "thermal": 0}
    settings |= {"overrelax": overrelaxations, "measevery": updates, "coolsteps": 0, "coolrepeat": 0}
    settings |= {"saveconf_back_every": 0, "saveconf_analysis_every": 0, "data_file": "data", "log_file": "log"}
    (folder / "input").write_text("".join(f"{name} {value}\n" for name, value in settings.items()), encoding="ascii")

    def run() -> float:
        subprocess.run([program, "input"], cwd=folder, check=True)
        in_space, in_time, *_ = (folder / "data").read_text(encoding="ascii").splitlines()[-1].split()
        return (float(in_space) + float(in_time)) / 2

    return run


@contextmanager
def milc(steps: int, step_size: float) -> Iterator[Callable[..., str]]:
    """Each call is a trajectory with its test."""
    with _serving(_path_in("MILC_SU3_HMC")) as ask:

        def trajectory(preamble: str = "", start: str = "continue") -> str:
            run = f"warms 1 trajecs 0 traj_between_meas 1 beta 6.0 microcanonical_time_step {step_size}"
            return ask(f"{preamble} {run} steps_per_trajectory {steps} {start} forget", "Time =")

        trajectory("prompt 0 nx 8 ny 8 nz 8 nt 8 iseed 1", "fresh")
        yield trajectory


def checkout(folder: Path = _ROOT) -> AbstractContextManager[Callable[..., str]]:
    """It takes the requests of release_work.py."""
    return _serving(
        sys.executable, _ROOT / "benchmarks" / "release_work.py", env=os.environ | {"PYTHONPATH": str(folder)}
    )


def release(commit: str, folder: Path) -> AbstractContextManager[Callable[..., str]]:
    files = subprocess.run(["git", "archive", commit, "lgkernels", "lgmodel"], cwd=_ROOT, capture_output=True)
    if files.returncode:
        pytest.skip(f"this copy lacks the commit {commit}")
    subprocess.run(["tar", "-x"], input=files.stdout, cwd=folder, check=True)
    return checkout(folder)
