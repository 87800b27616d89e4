"""The timings of `make gpu-probe`, on one device beside the reference. Each is checked, and is a line of JSON."""

import argparse
import json
import math
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import lgkernels as lg
import lgmodel
from benchmarks import fermions, limits

BETA = 6.0
LATTICES, LATTICE = 64, (8, 8, 8, 8)
FERMION_LATTICE = (32, 32, 32, 32)
# The reference would need minutes for the whole main job, so it is compared on a tenth.
MAIN_JOB, CHAINS = {"group": "U2", "beta": 18, "lattice": (16, 16), "seed": 0, "progress": False}, 10_000
_MOST_ULP = 1000

Call = Callable[[], Any]


class Work(NamedTuple):
    what: str
    start: Callable[[Tensor], tuple[Call, Call]]  # from links to the call to time, and one that gives its result
    share_that_may_differ: float = 0.0


def _op(op: Callable[[Tensor], Tensor], links: Tensor) -> tuple[Call, Call]:
    return partial(op, links), partial(op, links)


def _update(update: Callable[[lg.Chains], object], links: Tensor) -> tuple[Call, Call]:
    chains = lg.Chains(links, "SU3", seed=0)
    return partial(update, chains), lambda: chains.links


WORKS = {
    "force": Work("`wilson_force`", partial(_op, lambda links: lg.wilson_force(links, BETA, "SU3"))),
    "stout": Work("`stout`", partial(_op, lambda links: lg.stout(links, 0.1, "SU3"))),
    "leapfrog": Work("10 leapfrog steps", partial(_update, lambda chains: chains.hmc(BETA, 0.01, 10, adjust=False))),
    # Rounding tips a rare draw of the heatbath the other way, and its neighbours follow.
    "heatbath": Work("a heatbath sweep", partial(_update, lambda chains: chains.heatbath(BETA)), 0.01),
}


def seconds(call: Call, device: torch.device) -> float:
    """The mean over at least 0.2 s of calls in a row. `limits.turns` would repeat a slow reference thirty times."""

    def clock() -> float:
        torch.get_device_module(device).synchronize()
        return time.perf_counter()

    calls, total = timeit.Timer(call, timer=clock).autorange()
    return total / calls


def checked(work: Work, device: torch.device) -> list[Call]:
    """Our call and the reference's, once they have given the same result."""
    x = torch.randn(LATTICES, *LATTICE, len(LATTICE), 8, generator=torch.Generator().manual_seed(0))
    links = lg.group_exp(0.3 * x.to(device))
    ours, result = work.start(links)
    ours()
    with lg.use_backend("reference"):
        reference, wanted = work.start(links)
        reference()
        wanted = wanted()
    agrees = (result() - wanted).abs() <= _MOST_ULP * torch.finfo(wanted.dtype).eps * wanted.abs().max()
    if (wrong := (~agrees).sum().item()) > work.share_that_may_differ * agrees.numel():
        raise SystemExit(f"{work.what} differs from the reference in {wrong:,} of {agrees.numel():,} numbers")
    return [ours, reference]


def show(what: str, device: torch.device, ours: Call, reference: Call | None = None, times: int = 1) -> None:
    record = {"work": what, "seconds": seconds(ours, device) / times}
    if reference:
        with lg.use_backend("reference"):
            record["reference"] = seconds(reference, device)
    print(json.dumps(record), flush=True)


def checked_solves(device: torch.device) -> None:
    """In both precisions, the operator follows the reference, and a solution has its residual there."""
    for dtype, tolerance in (torch.complex64, 1e-5), (torch.complex128, 1e-10):
        links = fermions.quenched_links(LATTICE, dtype, device)
        dirac, sources = lg.WilsonDirac(links, fermions.KAPPA), fermions.noise_on(links, 3)
        results = dirac(sources), dirac.solve(sources, tolerance)
        with lg.use_backend("reference"):
            errors = [(results[0] - dirac(sources)).norm(), (dirac(results[1]) - sources).norm()]
        if not max(errors) <= tolerance * sources.norm():
            raise SystemExit(f"the Dirac operator or its solver differs from the reference in {dtype}")
        fermions.iterations(links, sources, "cg", 2)()
        fermions.hopping_term(links, sources, 1)()


def time_the_fermions(device: torch.device) -> None:
    """Each link of two rows, and each spinor, must be moved once."""
    lattice = "×".join(map(str, FERMION_LATTICE))
    for precision, dtype in ("single", torch.complex64), ("double", torch.complex128):
        links = fermions.quenched_links(FERMION_LATTICE, torch.complex64, device)
        links = lg.project(links.to(dtype), "SU3")
        source, moved = fermions.noise_on(links), (8 * 6 + 2 * 12) * dtype.itemsize * math.prod(FERMION_LATTICE) // 2
        show(f"a copy of the hopping term's {moved / 1e6:.0f} MB", device, limits.copy(moved, device))
        show(f"the hopping term, {lattice}, {precision}", device, fermions.hopping_term(links, source, 20), times=20)
        show(f"a CG iteration, {lattice}, {precision}", device, fermions.iterations(links, source, "cg", 50), times=50)
    solve = partial(lg.WilsonDirac(links, fermions.KAPPA).solve, fermions.point_sources(links), 1e-10)
    solve()
    show(f"a point propagator to 1e-10, {lattice}", device, solve)


def time_the_main_job(n: int, device: torch.device, with_reference: bool) -> None:
    """The part `main-job` checks its result."""
    sample = partial(lgmodel.sample, **MAIN_JOB, n=n, device=device)
    sample()
    if with_reference:
        schedule = lgmodel.Schedule.fast(*(MAIN_JOB[name] for name in ("group", "beta", "lattice")))
        with lg.use_backend("reference"):
            sample(schedule=replace(schedule, levels=4, steps_per_level=1, leapfrog_steps=2))
    show(f"{n:,} U(2) configurations", device, sample, sample if with_reference else None)


CHECKS = {name: partial(checked, work) for name, work in WORKS.items()} | {"dirac": checked_solves}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--check", choices=CHECKS, help="only compile and check this one")
    args = parser.parse_args(arguments)
    # Some sites make TF32 the default, which would round the reference.
    torch.set_float32_matmul_precision("highest")
    if args.check:
        CHECKS[args.check](args.device)
        return
    time_the_main_job(CHAINS, args.device, with_reference=False)
    for work in WORKS.values():
        what = f"{work.what}, {LATTICES} SU(3) lattices of {'×'.join(map(str, LATTICE))}"
        show(what, args.device, *checked(work, args.device))
    time_the_fermions(args.device)
    time_the_main_job(CHAINS // 10, args.device, with_reference=True)


if __name__ == "__main__":
    main()
