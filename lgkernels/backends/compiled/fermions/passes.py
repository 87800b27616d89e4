"""Passes over packed fermion fields, of which the Dirac operator and its solvers are made.

A back end provides

    site_field(lattice, form, copies, device)
        which allocates a packed field, with its sites in the order of `geometry.even_odd`, and
    program(systems, passes, is_loop=False)
        which returns a function that runs the passes on every system that is going. For a loop it runs them as often
        as it is told, or else as suits the device. Sums have a fixed order, whatever the batch and the threads.
"""

from collections.abc import Sequence
from functools import cache
from inspect import signature
from typing import NamedTuple

import torch
from torch import Tensor

from lgkernels.formulas.fermions.krylov import Scalars
from lgkernels.tracing.records import Formula, record

# The sites of a pass.
ALL, EVEN, ODD = "all", "even", "odd"
# Where a field has its items: in an ordinary tensor, packed for all sites or for one parity, or one for all sites.
ORDINARY, WHOLE, HALF, UNIFORM = range(4)
# Who has a copy of a field: each system, the systems of one configuration together, or all together.
SYSTEM, CONFIGURATION, EVERYONE = range(3)

GOING = Scalars._fields.index("going")


class Form(NamedTuple):
    """What a kernel is compiled for."""

    layout: int
    owner: int
    length: int  # the reals at a site
    dtype: torch.dtype  # of those
    pieces: int = 1  # the matrices at a site, which can be read one by one


class SiteField(NamedTuple):
    data: Tensor
    form: Form


class Systems(NamedTuple):
    """The systems of a batch. Those that share a configuration follow one another."""

    lattice: tuple[int, ...]
    dtype: torch.dtype  # of the packed fields
    configurations: int
    sources: int = 1  # for each configuration
    links: SiteField | None = None  # halved, and with the boundary phases
    scalars: Tensor | None = None  # [systems, `Scalars`] in float64. Without any, every system is going.


class Pass(NamedTuple):
    """`outputs = formula(*inputs, *ahead, K hopping, scalars, constant)` at each site, less what it lacks.

    An output may also be an input. It may be `hopping` only if that is read on the other parity.
    """

    formula: Formula
    sites: str
    inputs: Sequence[SiteField]
    outputs: Sequence[SiteField]
    hopping: SiteField | None = None
    is_adjoint: bool = False  # K† in place of K
    then: Formula | None = None  # the new scalars, from the old ones and the sums of the formula's last result
    constant: int | None = None
    ahead: Sequence[SiteField] = ()  # packed fields, each as its items one step on in every direction

    def read_by_hops(self, systems: Systems) -> list[SiteField]:
        """The links and `hopping`, if the pass has a hopping term."""
        return [systems.links, self.hopping] if systems.links and self.hopping else []

    @property
    def sums(self) -> int:
        lengths = [field.form.length for field in (*self.inputs, self.hopping) if field]
        return _last_length(self.formula, self.constant, *lengths) if self.then else 0


@cache
def takes_scalars(formula: Formula) -> bool:
    return any(parameter.annotation is Scalars for parameter in signature(formula).parameters.values())


@cache
def _last_length(formula: Formula, constant: int | None, *lengths: int) -> int:
    pattern = [(...,) * length for length in (*lengths, *[len(Scalars._fields)] * takes_scalars(formula))]
    return len(record(formula, (*pattern, *[constant] * (constant is not None)), 64).result[-1])


def span_of(sites: str, rows: int) -> tuple[int, int]:
    """The start and the stop of a pass among a lattice's rows."""
    return {ALL: (0, rows), EVEN: (0, rows // 2), ODD: (rows // 2, rows)}[sites]


def ordinary(tensor: Tensor, owner: int = SYSTEM, pieces: int = 1) -> SiteField:
    """A `plain` complex tensor as a field, with so many `pieces` at a site of the shape of its last two axes."""
    length = 2 * pieces * tensor.shape[-2] * tensor.shape[-1]
    return SiteField(tensor, Form(ORDINARY, owner, length, tensor.dtype.to_real(), pieces))


def of_links(algebra: Tensor) -> SiteField:
    """A `plain` tensor of algebra as a field."""
    dims, generators = algebra.shape[-2:]
    return SiteField(algebra, Form(ORDINARY, SYSTEM, dims * generators, algebra.dtype, dims))


def uniform(numbers: Tensor) -> SiteField:
    """A real number for each configuration, as a field."""
    return SiteField(numbers, Form(UNIFORM, CONFIGURATION, 1, numbers.dtype))
