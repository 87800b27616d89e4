"""The effective sample size of weighted-sde on 16×16, and what log Z costs beside annealed importance sampling."""

import argparse
import math
import time
import warnings

import numpy as np
import torch

import lgkernels
import lgmodel
from benchmarks.report import table
from lgkernels.chains import GROUPS, Batch, Chains, group_named
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.analysis.statistics import weights

LATTICE, WANTED_ERROR = (16, 16), 0.01
# β, and the draws.
POINTS = {"SU2": (2.2, 1000), "SU3": (5.0, 256)}


def reverse_process(group, beta, n, steps, model=None):
    settings = {"method": "weighted-sde", "model": model, "schedule": lgmodel.WeightedSchedule(steps=steps)}
    return lgmodel.sample(group=group, beta=beta, lattice=LATTICE, n=n, seed=0, progress=False, **settings).log_weights


def without_own_part(group, beta, n, steps):
    model = lgmodel.load_model(f"{group}-weighted")
    with torch.no_grad():
        model.time_weight.zero_(), model.time_bias.zero_(), model._become_the_force()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return reverse_process(group, beta, n, steps, model)


def annealing(group, beta, n, steps):
    """Equal steps of β, each followed by a sweep of the heatbath. A small batch stays in the cache."""
    parts = []
    for first in range(0, n, 256):
        chains = Chains.blank(
            Batch(group=GROUPS[group], lattice=LATTICE, seed=0, first=first, size=min(256, n - first))
        )
        chains.randomize()
        parts.append(torch.zeros(chains.batch.size, dtype=torch.float64))
        for step in range(1, steps + 1):
            parts[-1] -= lgkernels.wilson_action(chains.links, 1.0).double() * beta / steps
            chains.heatbath(beta * step / steps)
    return torch.cat(parts)


def row(name, method, group, beta, n, steps):
    start = time.perf_counter()
    log_weights = method(group, beta, n, steps).numpy(force=True)
    seconds, share = time.perf_counter() - start, weights.effective_share(log_weights)
    resampled = [weights.effective_share(each) for each in np.random.default_rng(0).choice(log_weights, (200, n))]
    cells = [group, name, f"{steps:,}", f"{n:,}", f"{seconds:.0f}", f"{share:.1%} ± {np.std(resampled):.1%}"]
    if not weights.are_reliable(log_weights):
        return [*cells, "", ""]
    error, exact = math.sqrt((1 / share - 1) / n), Expansion(group_named(group), beta, math.prod(LATTICE)).log_z()
    pull = (weights.log_mean(log_weights) - exact) / error
    return [*cells, f"{pull:+.1f}", f"{seconds * (error / WANTED_ERROR) ** 2:,.0f}"]


def rows(group):
    beta, n = POINTS[group]
    steps = lgmodel.WeightedSchedule.fast(group, beta, LATTICE).steps
    reverse_process(group, beta, 1, 1), annealing(group, beta, 1, 1)
    yield row("the shipped model", reverse_process, group, beta, n, steps)
    yield row("the shipped model", reverse_process, group, beta, n, steps // 4)
    yield row("its Wilson force alone", without_own_part, group, beta, n // 4, steps // 4)
    yield row("annealing", annealing, group, beta, n, steps)
    yield row("annealing", annealing, group, beta, n, steps // 4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=POINTS, default=list(POINTS))
    heading = ["group", "drift", "steps", "draws", "seconds", "ESS", "pull of log Z", f"seconds for ±{WANTED_ERROR}"]
    print(table(heading, [each for group in parser.parse_args().groups for each in rows(group)]))


if __name__ == "__main__":
    main()
