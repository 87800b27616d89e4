"""The parts of a solver, on packed fields, as calls to time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import lgkernels as lg
from lgkernels import backends
from lgkernels.backends.compiled.fermions.passes import ODD, Pass
from lgkernels.backends.compiled.fermions.solvers import Correction, KrylovSolver, Stage

# Near the critical κ of such links, so that a solver's residual falls slowly.
BETA, KAPPA = 6.0, 0.153


def quenched_links(lattice: tuple[int, ...], dtype: torch.dtype, device: torch.device | str = "cpu") -> Tensor:
    """One SU(3) configuration at `BETA`."""
    chains = lg.Chains(lg.group_exp(torch.zeros(1, *lattice, 4, 8, device=device)), "SU3", seed=0)
    for _ in range(20):
        chains.heatbath(BETA, overrelaxations=2)
    return lg.project(chains.links[0].to(dtype), "SU3")


def noise_on(links: Tensor, *batch: int) -> Tensor:
    shape = *batch, *links.shape[:4], 4, 3
    return torch.randn(shape, dtype=links.dtype, generator=torch.Generator().manual_seed(0)).to(links.device)


def point_sources(links: Tensor) -> Tensor:
    sources = links.new_zeros(12, math.prod(links.shape[:4]), 12)
    sources[:, 0] = torch.eye(12)
    return sources.view(12, *links.shape[:4], 4, 3)


def _started(links: Tensor, source: Tensor, method: str, csw: float) -> tuple[KrylovSolver, Correction, Callable]:
    """A solver in the links' precision, its stage, and a call that starts that anew with no goal to stop at."""
    *tensors, phases, has_clover = lg.WilsonDirac(links, KAPPA, csw)._arguments("source", source)
    dirac = backends.load(backends.select(links.device))._packed_dirac(*tensors, phases, has_clover)
    solver = KrylovSolver(dirac, dirac.sharing.by_system(source), False)
    correction = solver.correction(Stage(method, links.dtype.to_real(), True))
    solver.begin()

    def start() -> None:
        solver.set_scalars(going=1, scale=1, patience=np.inf)
        correction.begin()

    start()
    return solver, correction, start


def hopping_term(links: Tensor, source: Tensor, times: int) -> Callable[[], None]:
    """Each call applies it so many `times`, from the even sites to the odd."""
    solver, correction, _ = _started(links, source, "cg", 0.0)
    hop: Pass = correction.passes[0]
    assert hop.sites == ODD and hop.hopping
    return partial(solver._dirac.kernels.program(correction.systems, [hop], is_loop=True), times)


def iterations(links: Tensor, source: Tensor, method: str, times: int, csw: float = 0.0) -> Callable[[], None]:
    """Each call starts the even-odd solver, and takes so many iterations."""
    solver, correction, start = _started(links, source, method, csw)

    def run() -> None:
        start()
        correction.iterate(times)
        assert (solver.scalars().iterations == times).all()

    return run
