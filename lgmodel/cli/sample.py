"""Draw configurations, and print their observables beside the exact values."""

import json
import math
import sys
import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from lgmodel.cli import options
from lgmodel.sampling.driver import sample
from lgmodel.sampling.schedules import Schedule


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    parser.add_argument("-n", required=True, type=int, help="the number of configurations")
    parser.add_argument("--method", default="maala", help="maala (default) or hmc")
    parser.add_argument("--schedule", default="fast", choices=["fast", "paper"], help="default: fast")
    parser.add_argument("--model", help="a model file, or u2-small, su2-small (the defaults), u2-paper, su2-paper")
    parser.add_argument("--batch-size", type=int, help="how many chains run at once")
    options.add_run(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    if args.schedule == "paper" and args.method == "hmc":
        raise ValueError("the paper's schedule is for the method maala: leave out --schedule or --method")
    # The measurement repeats the warning of a low acceptance.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "only .* of the Metropolis proposals")
        ensemble = sample(
            group=args.group,
            beta=args.beta,
            lattice=args.lattice,
            n=args.n,
            seed=args.seed,
            method=args.method,
            model=args.model,
            schedule=Schedule.paper() if args.schedule == "paper" else None,
            device=args.device,
            batch_size=args.batch_size,
        )
    results = ensemble.measure()
    heading = (
        f"{ensemble.group}, beta {ensemble.beta:g}, lattice {'x'.join(map(str, ensemble.lattice))}, n {len(ensemble)}, "
        f"{ensemble.method}, seed {ensemble.seed}, acceptance {ensemble.acceptance:.0%}"
    )
    if not args.json:
        print(heading, results, sep="\n")
        return
    print(heading, *(f"warning: {warning}" for warning in results.warnings), sep="\n", file=sys.stderr)
    rows = {name: {key: _finite(x) for key, x in asdict(estimate).items()} for name, estimate in results.items()}
    print(json.dumps(rows, indent=2))


def _finite(x: float | None) -> float | None:
    """JSON has no NaN."""
    return x if x is not None and math.isfinite(x) else None
