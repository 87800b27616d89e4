"""What the two compiled back ends share: every op, as a formula and one of the few kernels that each provides.

    elementwise(formula, inputs, outputs, *settings)
        applies the formula to each matrix or algebra element by itself. The settings are up to two numbers, and
        then a group or a string.
    strided_pairs(formula, first, second, out, constant)
        does so for two `Strided` inputs.
    along_paths(formula, sums, links, inputs, outputs, *settings, only=None, weights=None)
        does so at each site and for each of `sums`, whose value the formula gets after the inputs. Given a
        `Checkerboard`, it leaves all other sites and channels alone. `weights` are those of `weighted_lines`, for
        the channels that it takes.
    paths_backward(grad, sums, links, only=None)
        is the gradient of those sums. `grad` vanishes outside a `Checkerboard`.
    weighted_paths_backward(grad, sums, links, weights, only=None, of_links=True)
        gives the gradient by the weights too.
    packed(links, reads), empty_as(links, shape, dtype)
        give the links in the best form for so many reads of each, and a new field in their form. Those three kernels
        take such fields in place of tensors.
    lattice_sums(terms, batch_axes, factor)
        adds up each lattice's terms in double precision.
    empty(shape, dtype, like)
        allocates a result.

`choose_lattices`, `transport`, `bilinear_conv` and the backward passes of those two are kernels of their own.
The kernels that walk paths also take `Dual` tensors. `fermions` describes the kernels that it needs.
"""

import hashlib
from functools import cache
from pathlib import Path

from lgkernels.backends.compiled.action import ActionOps
from lgkernels.backends.compiled.conv import ConvOps
from lgkernels.backends.compiled.fermions.ops import FermionOps
from lgkernels.backends.compiled.lines import LineOps
from lgkernels.backends.compiled.second import SecondOps
from lgkernels.backends.compiled.second_of_maps import SecondOfMaps
from lgkernels.backends.compiled.smearing import SmearingOps


class CompiledOps(SecondOps, SecondOfMaps, LineOps, ActionOps, SmearingOps, FermionOps, ConvOps):
    """One back end's ops, and its `BackendChains`."""


@cache
def source_digest() -> str:
    """A hash of all our source, for the compilers' caches. By themselves they watch only a kernel's own file."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[2].rglob("*.py"))))).hexdigest()
