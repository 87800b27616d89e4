"""Solving the Dirac equation for one source on each lattice."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from lgbench.agreement import LAST
from lgbench.setting import thermalized
from lgbench.stopwatch import Stopwatch
from lgkernels.chains import Batch
from lgmodel.support.op_calls import RandomFields

TOLERANCES = {torch.complex64: 1e-5, torch.complex128: 1e-10}


def usual_kappa(batch: Batch) -> float:
    """It is a tenth below the free quarks' critical κ, so no configuration has a zero mode."""
    return 0.45 / len(batch.lattice)


@pytest.mark.parametrize("csw", [0, 1], ids=["wilson", "clover"])
def test_solve(csw: float, batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    links, source, tolerance = thermalized(batch), RandomFields(batch).spinors(), TOLERANCES[batch.dtype]
    solve = partial(lg.WilsonDirac(links, usual_kappa(batch), csw).solve, source, tolerance)
    links, source, solution = (each[LAST].to(torch.complex128) for each in (links, source, solve()))
    with lg.use_backend("reference"):
        residual = (lg.WilsonDirac(links, usual_kappa(batch), csw)(solution) - source).norm() / source.norm()
    # The solver tests its residual in the links' own precision.
    assert residual < tolerance + 10 * torch.finfo(batch.dtype).eps
    stopwatch.time("a solve with the clover term" if csw else "a solve", solve)
