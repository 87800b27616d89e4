"""Which cases `make test` runs, and how a large matrix of cases is thinned. `make test-full` runs them all."""

from itertools import cycle, product

import pytest
import torch

SINGLE, DOUBLE = torch.complex64, torch.complex128
EVERY_GROUP = ["U2", "SU2", "U1", "SU3", "U3"]

slow = pytest.mark.slow
# `@quick(group="U2", backend=["reference", "cpu"])` makes every other case of a test slow. Several marks add up.
quick = pytest.mark.quick


def slow_case(*values, **options):
    return pytest.param(*values, marks=slow, **options)


def in_turn(first, *others):
    """A case for each value of `first`, among which the combinations of the other parameters take turns."""
    return [(value, *rest) for value, rest in zip(first, cycle(product(*others)))]


def case_id(value):
    return {SINGLE: "single", DOUBLE: "double"}[value] if isinstance(value, torch.dtype) else str(value)


def matrix(names, cases):
    """`parametrize`, with readable ids and with the back ends through their fixtures."""
    names = names.split()
    return pytest.mark.parametrize(names, cases, indirect=[name for name in names if "backend" in name], ids=case_id)
