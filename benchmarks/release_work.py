"""Times work on demand, with whichever lgkernels and lgmodel Python finds. It may use only what `59deb04` has."""

import statistics
import sys
import time
from functools import cache, partial
from itertools import count

import torch

import lgkernels as lg
import lgmodel
from lgmodel.training import loop


def op(name):
    torch.manual_seed(0)
    x, y, drift, proposal_drift, noise = (0.7 * torch.randn(64, 16, 16, 2, 4) for _ in range(5))
    links, algebra = lg.group_exp(x), {"drift": drift, "proposal_drift": proposal_drift, "noise": noise}
    arguments = {"wilson_action": (links, 2.0), "plaquettes": (links,), "group_exp": (x,)}
    if name in arguments:
        return partial(getattr(lg, name), *arguments[name])
    return partial(
        lg.metropolis_step, links, lg.group_exp(y), **algebra, uniform=torch.rand(64), step_size=0.3, beta=1.5
    )


def training_step(hidden):
    """Of the trainer that `train` sets up, with its noise and its optimizer."""
    trainers, theory = [], {"group": "U2", "beta": 2, "lattice": (16, 16), "seed": 0, "progress": False}
    data = lgmodel.sample(**theory, n=4, method="hmc")
    loop._run = lambda trainer, *_: trainers.append(trainer)
    lgmodel.train(**theory, hidden=int(hidden), data=data)
    return partial(trainers[0].advance, data.links)


def main_job(n):
    sample, seeds = partial(lgmodel.sample, group="U2", beta=18, lattice=(16, 16), progress=False), count()
    sample(n=1, seed=0)
    return lambda: sample(n=int(n), seed=next(seeds))


@cache
def work(kind, setting):
    return {"op": op, "training_step": training_step, "main_job": main_job}[kind](setting)


def main():
    for line in sys.stdin:
        call, times = work(*line.split()), []
        # In the first calls, the other process's threads still spin.
        while sum(times) < 0.03:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        print(statistics.median(times), lg.__file__, flush=True)


if __name__ == "__main__":
    main()
