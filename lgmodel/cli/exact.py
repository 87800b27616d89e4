"""Print the exact Wilson loops and, for U(N), the susceptibility and distribution of the charge."""

import json
from argparse import ArgumentParser, Namespace

from lgmodel.analysis.exact.values import exact
from lgmodel.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_theory(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    values = exact(group=args.group, beta=args.beta, lattice=args.lattice)
    if args.json:
        print(json.dumps(values, indent=2))
        return
    charges = values.pop("P(Q)", {})
    values |= {f"P(Q=±{q})" if q else "P(Q=0)": p for q, p in charges.items() if q >= 0 and p >= 1e-6}
    for name, value in values.items():
        print(f"{name:12}{value:.7g}")
