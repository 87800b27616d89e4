"""The effective samples a second of the manual's stochastic normalising flow, with its layers and without.

The work is nearly normal, so the effective share is exp(-var W). Summing the covariances of steps that lie near one
another gives that variance far more precisely than the few totals do. Those are shown beside it, with their log Z/Z₀.
"""

import argparse
import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tests.test_docs import examples

PAGE = Path(__file__).parents[1] / "docs" / "stochastic-flow.md"
# Steps that lie further apart are uncorrelated.
_WINDOW = 4


def variance_by_steps(work: Tensor) -> tuple[float, float]:
    """The variance of the total, and its error. `work` is `[steps, runs]`."""
    steps, runs = work.shape
    deviations = work - work.mean(1, keepdim=True)
    is_near = (torch.arange(steps)[:, None] - torch.arange(steps)).abs() <= _WINDOW
    each = (deviations * (is_near.double() @ deviations)).sum(0) * runs / (runs - 1)
    return each.mean().item(), each.std().item() / math.sqrt(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", type=int, nargs="+", default=[110, 160, 240], help="the lengths without layers")
    parser.add_argument("--learned", type=int, nargs="+", default=[45, 65, 95], help="the lengths with them")
    parser.add_argument("--rounds", type=int, default=12, help="each runs every length once, on eight chains")
    args = parser.parse_args()
    page: dict[str, Any] = {}
    start = time.perf_counter()
    exec(examples(PAGE)[0], page)
    print(f"thermalized and trained in {time.perf_counter() - start:.0f} s: {page['rates'].tolist()}")

    cases = [(steps, None) for steps in args.plain] + [(steps, page["rates"].detach()) for steps in args.learned]
    works: list[list[Tensor]] = [[] for _ in cases]
    seconds = [0.0] * len(cases)
    for _ in range(args.rounds):
        for k, case in enumerate(cases):
            start = time.perf_counter()
            works[k].append(torch.stack(list(page["protocol"](*case))).double())
            seconds[k] += time.perf_counter() - start
    print("layers  steps  var W by steps  of the totals  -log Z/Z₀       s a run  effective samples a second")
    for (steps, rates), parts, spent in zip(cases, works, seconds, strict=True):
        work = torch.cat(parts, 1)
        (variance, error), totals, runs = variance_by_steps(work), work.sum(0), work.shape[1]
        weights = (totals.min() - totals).exp()
        free_energy = f"{totals.min() - weights.mean().log():.2f} ± {weights.std() / weights.mean() / runs**0.5:.2f}"
        speed = math.exp(-variance) * runs / spent
        print(
            f"{rates is not None!s:6}  {steps:5}  {variance:7.2f} ± {error:.2f}  {totals.var():13.2f}  {free_energy}"
            f"  {spent / runs:7.3f}  {speed:.3f} ± {speed * error:.3f}"
        )


if __name__ == "__main__":
    main()
