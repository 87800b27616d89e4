"""Triton kernels, for CUDA and ROCm tensors. `backends.compiled` makes the ops of these.

They are written so that they cannot race: no atomics, gathers in place of scatters, and a new launch or a barrier
wherever one site needs what another wrote. Every offset grows from a 64-bit index.
"""

from lgkernels.backends.triton.fermions.passes import program
from lgkernels.backends.triton.fermions.sites import site_field
from lgkernels.backends.triton.fermions.stencil import hop, hop_gamma_gradient, hop_line_gradient
from lgkernels.backends.triton.launch import empty
from lgkernels.backends.triton.ops.conv import bilinear_conv, bilinear_conv_backward
from lgkernels.backends.triton.ops.elementwise import elementwise, strided_pairs
from lgkernels.backends.triton.ops.lattices import choose_lattices, lattice_sums
from lgkernels.backends.triton.ops.packing import empty_as, packed
from lgkernels.backends.triton.ops.paths import along_paths, paths_backward, weighted_paths_backward
from lgkernels.backends.triton.ops.transport import transport, transport_backward
from lgkernels.backends.triton.samplers.chains import TritonChains as BackendChains

__all__ = [
    "BackendChains",
    "along_paths",
    "bilinear_conv",
    "bilinear_conv_backward",
    "choose_lattices",
    "elementwise",
    "empty",
    "empty_as",
    "hop",
    "hop_gamma_gradient",
    "hop_line_gradient",
    "lattice_sums",
    "packed",
    "paths_backward",
    "program",
    "site_field",
    "strided_pairs",
    "transport",
    "transport_backward",
    "weighted_paths_backward",
]
